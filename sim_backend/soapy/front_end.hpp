// The settings, sensors and clock of a device on the simulated air.
#pragma once

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Time.hpp>

#include <cmath>
#include <optional>

#include "air_link.hpp"
#include "imitation.hpp"

class FrontEnd : public SoapySDR::Device {
public:
    explicit FrontEnd(const SoapySDR::Kwargs &args)
        : _as(imitationOf(args)), _plant(args), _air(argument(args, "air")) {
        const std::string node = argument(args, "node");
        _air.call(Op::Attach, 0, 0, 0, node.data(), node.size());
        _automaticGain = is("bladerf") || stuckGain();
        for (const int direction : {SOAPY_SDR_RX, SOAPY_SDR_TX})
            if (FrontEnd::getNumChannels(direction))
                _antenna[direction] = FrontEnd::listAntennas(direction, 0).front();
    }

    std::string getDriverKey() const override { return _as.driverKey; }
    std::string getHardwareKey() const override { return "simulated " + _as.hardwareKey; }

    size_t getNumChannels(const int direction) const override {
        return FrontEnd::listAntennas(direction, 0).empty() ? 0 : 1;
    }

    Names listAntennas(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX ? _as.rxAntennas : _as.txAntennas;
    }
    void setAntenna(const int direction, const size_t, const std::string &name) override {
        if (is("bladerf")) return;
        require(listAntennas(direction, 0), "the antenna", name);
        _antenna[direction] = name;
    }
    std::string getAntenna(const int direction, const size_t) const override {
        return _antenna[direction];
    }

    bool hasGainMode(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX && (!is("lime") || stuckGain());
    }
    void setGainMode(const int, const size_t, const bool automatic) override {
        _automaticGain = automatic || stuckGain();
    }
    bool getGainMode(const int, const size_t) const override {
        return _automaticGain && !_plant.has("hidden-agc");
    }
    // The air's ranges, not the product's: scenarios then mean the same with and without SoapySDR.
    SoapySDR::Range getGainRange(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX ? SoapySDR::Range(0, 76) : SoapySDR::Range(-60, 60);
    }
    void setGain(const int direction, const size_t, const double value) override {
        if (silentlyUnplugged()) return;
        const bool rx = direction == SOAPY_SDR_RX;
        const double step = is("uhd") && !rx ? 0.25 : 1;
        double gain = step * std::round(value / step);
        if (rx && _automaticGain) gain = 60;
        if (!rx && _plant.has("high-gain") && gain > -60) gain += 6;
        _gain[direction] = air().call(rx ? Op::RxGain : Op::TxGain, 0, 0, gain).value;
    }
    double getGain(const int direction, const size_t) const override { return _gain[direction]; }

    Names listFrequencies(const int, const size_t) const override { return {"RF", "BB"}; }
    void setFrequency(const int direction, const size_t, const double frequency,
                      const SoapySDR::Kwargs &args) override {
        const bool tx = direction == SOAPY_SDR_TX;
        const double reached =
            std::clamp(frequency, 47e6, _plant.has("clamped-carrier") ? 0.9 * frequency : 6e9);
        // Unless told otherwise, some USRPs move the transmit oscillator aside and make up for it
        // digitally.
        _digital[direction] = is("uhd") && tx && !args.count("OFFSET") ? -123457 : 0;
        _analogue[direction] =
            reached - _digital[direction] + (tx && _plant.has("split-carrier") ? 2.4 : 0);
        retune(direction);
    }
    void setFrequency(const int direction, const size_t, const std::string &name,
                      const double frequency, const SoapySDR::Kwargs &) override {
        (name == "RF" ? _analogue : _digital)[direction] = frequency;
        retune(direction);
    }
    double getFrequency(const int direction, const size_t) const override {
        return _analogue[direction] + _digital[direction];
    }
    double getFrequency(const int direction, const size_t, const std::string &name) const override {
        return (name == "RF" ? _analogue : _digital)[direction];
    }

    void setSampleRate(const int, const size_t, const double rate) override {
        _rate = std::clamp(_plant.has("clamped-rate") ? 1.041667 * rate : rate,
                           is("bladerf") ? 520834.0 : 1e5, 61.44e6);
        // bladeRF carries its time over from the old rate, where it need not be a whole sample.
        if (is("bladerf")) _stampOffsetNs = std::llround(0.5e9 / _rate);
        _tuned = false;
    }
    double getSampleRate(const int, const size_t) const override {
        // Lime reads back what its synthesiser reached, yet converts times at the rate asked for.
        return is("lime") ? _rate * (1 - 2e-8) : _rate;
    }

    SoapySDR::RangeList getBandwidthRange(const int, const size_t) const override {
        return {SoapySDR::Range(is("lime") ? 1.4e6 : 2e5, 56e6)};
    }
    void setBandwidth(const int direction, const size_t, const double width) override {
        _bandwidth[direction] = width;
    }
    double getBandwidth(const int direction, const size_t) const override {
        return _bandwidth[direction];
    }

    Names listClockSources() const override { return _as.clockSources; }
    void setClockSource(const std::string &source) override {
        if (!_plant.has("ignored-clock")) _clockSource = source;
        _readsUntilLock = 2;
    }
    std::string getClockSource() const override { return _clockSource; }
    Names listTimeSources() const override { return _as.timeSources; }
    void setTimeSource(const std::string &source) override { _timeSource = source; }
    std::string getTimeSource() const override { return _timeSource; }

    Names listSensors() const override {
        return _as.lockSensor.empty() ? Names{} : Names{_as.lockSensor};
    }
    std::string readSensor(const std::string &) const override {
        if (_unplugged || _plant.has("unlocked")) return "false";
        if (_readsUntilLock == 0) return "true";
        --_readsUntilLock;
        return "false";
    }

    bool hasHardwareTime(const std::string &what) const override {
        return what.empty() && !is("hackrf") && !is("pluto");
    }
    long long getHardwareTime(const std::string &) const override {
        if (is("lime") && !_receiving) return 0;
        return toNs(now()) + _clockOffsetNs;
    }
    // The air owns the count, so this cannot restart it. It keeps the drivers' side effects.
    void setHardwareTime(const long long timeNs, const std::string &) override {
        if (is("bladerf")) _stampOffsetNs = timeNs;
        _txCountLag = 0;
        // Lime moves the clock that is read, and not the one that stamps samples.
        if (is("lime")) _clockOffsetNs = timeNs - toNs(now());
    }

    SoapySDR::ArgInfoList getSettingInfo() const override {
        SoapySDR::ArgInfo job;
        job.key = "relaybeam_job";
        job.description = "Simulated time cannot pass this device between begin and finish.";
        job.type = SoapySDR::ArgInfo::STRING;
        job.options = {"begin", "finish"};
        return {job};
    }
    void writeSetting(const std::string &key, const std::string &value) override {
        if (key != "relaybeam_job") return;
        if (value.rfind("rest ", 0) == 0) {
            if (_inJob && !_unplugged) air().call(Op::Rest, toTick(std::stoll(value.substr(5))));
            return;
        }
        require({"begin", "finish"}, key, value);
        if (_unplugged) return;
        _inJob = value == "begin";
        _jobTick.reset();
        air().call(_inJob ? Op::Begin : Op::Finish);
        if (_inJob) _plant.nextJob();
    }

protected:
    bool is(const char *name) const { return _as.name == name; }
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
        if (!_tuned) air().call(Op::Tune, 0, std::llround(_rate), _carrier);
        _tuned = true;
    }

    // Inside a job the air's time stands still, so a wait for it only moves this copy.
    int64_t now() const {
        if (silentlyUnplugged()) return _lastTick;
        AirLink &link = air();
        if (!_inJob) return _lastTick = link.call(Op::Now).tick;
        if (!_jobTick) _jobTick = link.call(Op::Now).tick;
        return _lastTick = *_jobTick;
    }
    void passTo(int64_t tick) {
        if (_inJob && !_unplugged) _jobTick = std::max(now(), tick);
    }
    void pass(long microseconds) {
        if (_inJob && !_unplugged) passTo(now() + int64_t(std::ceil(1e-6 * microseconds * _rate)));
    }

    // The planted unplugging strikes at a job's first burst.
    bool unplugged() {
        if (!_unplugged && _plant.strikes("unplug")) {
            _air.close();
            _plant.unplug();
            _unplugged = true;
        }
        return _unplugged;
    }

    // What a digital tuner that restarts at `tick` adds to the phase of a whole burst.
    Sample tunerTurn(int direction, int64_t tick) const {
        const double turns = std::fmod(_digital[direction] * double(tick) / _rate, 1.0);
        return Sample(std::polar(1.0, (direction == SOAPY_SDR_RX ? 2 : -2) * M_PI * turns));
    }

    const Imitation &_as;
    Plant _plant;
    bool _receiving = false, _unplugged = false;
    int64_t _txCountLag = 0;
    mutable std::optional<int64_t> _jobTick;

private:
    bool stuckGain() const { return _plant.has("stuck-agc") || _plant.has("hidden-agc"); }
    // Lime answers from what the host remembers.
    bool silentlyUnplugged() const { return _unplugged && is("lime"); }
    void retune(int direction) {
        _carrier = getFrequency(direction, 0);
        _tuned = false;
    }

    mutable AirLink _air;
    bool _inJob = false, _tuned = false, _automaticGain = false;
    double _rate = 1e6, _carrier = 0;
    double _gain[2] = {}, _analogue[2] = {}, _digital[2] = {}, _bandwidth[2] = {56e6, 56e6};
    std::string _antenna[2], _clockSource = "internal", _timeSource = "none";
    long long _stampOffsetNs = 0, _clockOffsetNs = 0;
    mutable int64_t _lastTick = 0;
    mutable int _readsUntilLock = 0;
};
