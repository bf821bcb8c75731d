// A device's connection to the simulated air, its clock and its jobs.
//
// In virtual time no call waits: a timeout passes at once, and moves the device's clock on. When
// the air runs on the wall clock, every wait is real, and so is lateness.
#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Time.hpp>

#include <cmath>
#include <optional>
#include <thread>

#include "air_link.hpp"
#include "imitation.hpp"

// The clock of Python's time.monotonic(), which the air shares.
inline double monotonicS() {
    const auto since = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double>(since).count();
}

class OnAir : public SoapySDR::Device {
public:
    explicit OnAir(const SoapySDR::Kwargs &args)
        : _as(imitationOf(args)), _plant(args), _air(argument(args, "air")) {
        const std::string node = argument(args, "node");
        _wall = _air.call(Op::Attach, 0, 0, 0, node.data(), node.size()).value == 1;
    }

    std::string getDriverKey() const override { return _as.driverKey; }
    std::string getHardwareKey() const override { return "simulated " + _as.hardwareKey; }

    SoapySDR::ArgInfoList getSettingInfo() const override {
        SoapySDR::ArgInfo job, sleep;
        job.key = "relaybeam_job";
        job.description = "Simulated time cannot pass this device between begin and finish, "
                          "except up to the time in nanoseconds that follows rest.";
        job.type = SoapySDR::ArgInfo::STRING;
        job.options = {"begin", "rest", "finish"};
        sleep.key = "relaybeam_sleep";
        sleep.description = "Lets this many microseconds of virtual time pass.";
        sleep.type = SoapySDR::ArgInfo::INT;
        if (_wall) return {job};
        return {job, sleep};
    }

    void writeSetting(const std::string &key, const std::string &value) override {
        if (key == "relaybeam_sleep") pass(std::stol(value));
        if (key != "relaybeam_job") return;
        const std::string word = value.substr(0, value.find(' '));
        require({"begin", "rest", "finish"}, key, word);
        if (_unplugged) return;
        if (word == "begin") _plant.nextJob();
        if (word == "rest") {
            if (_inJob && !_wall)
                air().call(Op::Rest, toTick(std::stoll(value.substr(word.size()))));
            return;
        }
        _inJob = word == "begin";
        if (_wall) return;
        _jobTick.reset();
        air().call(_inJob ? Op::Begin : Op::Finish);
    }

protected:
    bool is(const char *driver) const { return _as.driver == driver; }
    bool isModel(const char *name) const { return _as.name == name; }
    bool isLime() const { return is("lime") || is("limesuiteng"); }
    // Lime answers from what the host remembers.
    bool silentlyUnplugged() const { return _unplugged && isLime(); }

    int64_t ticks(double seconds) const { return int64_t(std::ceil(seconds * _rate)); }
    long long toNs(int64_t tick) const {
        return SoapySDR::ticksToTimeNs(tick, _rate) + _stampOffsetNs;
    }
    int64_t toTick(long long ns) const {
        return SoapySDR::timeNsToTicks(ns - _stampOffsetNs, _rate);
    }

    AirLink &air() const {
        if (_unplugged) throw std::runtime_error("USB transfer failed: no such device");
        return _air;
    }

    // Tuning draws new phases, so it waits until all the settings are in.
    void tune() {
        if (_tuned) return;
        air().call(Op::Tune, 0, std::llround(_rate), _carrier);
        _tuned = true;
        _readAtS = -1e9;
    }

    // The device's sample count at this instant.
    int64_t now() const {
        const std::lock_guard lock(_clockTurn);
        if (silentlyUnplugged()) return _lastTick;
        AirLink &link = air();
        if (_wall) {
            // Between readings the host's clock stands in, so a busy air does not delay a job.
            if (monotonicS() > _readAtS + (_inJob ? 5 : 0.25)) {
                const AirReply reply = link.call(Op::Now);
                _readTick = reply.tick;
                _readAtS = reply.value;
                std::memcpy(&_trueRate, reply.payload.data(), sizeof _trueRate);
            }
            return _lastTick = _readTick + std::llround((monotonicS() - _readAtS) * _trueRate);
        }
        if (!_inJob) return _lastTick = link.call(Op::Now).tick;
        // Inside a job the air's time stands still, so a wait for it only moves this copy.
        if (!_jobTick) _jobTick = link.call(Op::Now).tick;
        return _lastTick = *_jobTick;
    }

    // Wait until a tick, or for a time.
    void passTo(int64_t tick) {
        if (_unplugged) return;
        if (_wall) pass(long(std::ceil(1e6 * double(tick - now()) / _rate)));
        else if (_inJob) _jobTick = std::max(now(), tick);
    }
    void pass(long microseconds) {
        if (microseconds <= 0) return;
        if (_wall) std::this_thread::sleep_for(std::chrono::microseconds(microseconds));
        else if (_inJob && !_unplugged) passTo(now() + ticks(1e-6 * microseconds));
    }

    // The planted unplugging strikes at a job's first burst.
    bool unplugged() {
        if (!_unplugged && _plant.strikes("unplug")) {
            _unplugged = true;
            _air.close();
            _plant.unplug();
        }
        return _unplugged;
    }

    // How each driver's streams fail without their device.
    int broken() const {
        if (isLime() || is("rtlsdr") || is("hackrf") || is("pluto")) return SOAPY_SDR_TIMEOUT;
        if (is("uhd")) air();  // throws
        return SOAPY_SDR_STREAM_ERROR;
    }

    const Imitation &_as;
    Plant _plant;
    bool _wall = false, _tuned = false;
    std::atomic<bool> _unplugged = false;
    double _rate = 1e6, _carrier = 0;
    long long _stampOffsetNs = 0;
    mutable std::optional<int64_t> _jobTick;

private:
    mutable AirLink _air;
    std::atomic<bool> _inJob = false;
    mutable std::mutex _clockTurn;
    mutable int64_t _lastTick = 0, _readTick = 0;
    mutable double _readAtS = -1e9, _trueRate = 0;
};
