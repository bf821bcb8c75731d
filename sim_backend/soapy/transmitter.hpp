// The transmit stream of an imitated radio, and what each driver makes of a late burst.
#pragma once

#include <deque>
#include <utility>

#include "front_end.hpp"

// One answer of readStreamStatus, which is there from `tick` on.
struct StreamEvent {
    int code;
    int flags;
    int64_t tick;
};

// How long samples take from the host to the board. The size is assumed.
inline constexpr double USB_TRANSFER_S = 250e-6;

class Transmitter : public FrontEnd {
public:
    using FrontEnd::FrontEnd;

    // Releasing the device powers it down, unless that is the planted fault.
    ~Transmitter() override {
        try {
            if (!_plant.has("stuck-carrier")) hold(0);
        } catch (const std::exception &) {
        }
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, const size_t offered,
                    int &flags, const long long timeNs, const long) override {
        if (unplugged()) return isLime() ? int(offered) : broken();
        const size_t size = isLime() ? offered : std::min(offered, mtu(SOAPY_SDR_TX));
        const bool ends = size == offered && (flags & SOAPY_SDR_END_BURST);
        if (_discarding) {
            _discarding = !ends;
            return int(size);
        }
        if (_burst.empty()) {
            _burstTick = timed(flags) ? toTick(timeNs) + _txCountLag : soon();
            // libbladeRF compares a burst's time with the end of the last one, not with the clock.
            if (is("bladerf") && _burstTick < _sentUntil) return SOAPY_SDR_TIME_ERROR;
            if (timed(flags) && _plant.strikes("late-transmit")) passTo(_burstTick + ticks(0.05));
            _calledAtS = monotonicS();
            if (is("bladerf") && _burstTick < now() + ticks(USB_TRANSFER_S)) {
                // Its FPGA sends what is overdue at once, and reports nothing.
                _burstTick = soon();
            } else if (_burstTick < now()) {
                reportLate(_burstTick);
                // USRPs and Limes drop only the late packet. A later one without a time then
                // leaves at once.
                _discarding = !ends && (_dropsWholeBursts || !(is("uhd") || isLime()));
                return int(size);
            }
        } else if (is("lime") && !timed(flags) && _burst.size() % _as.mtu) {
            // This overwrites the time of the packet that the last write left part full.
            _burst.clear();
            reportLate(now());
            _discarding = !ends;
            return int(size);
        }
        const int64_t due = _burstTick + _burst.size();
        if (_plant.strikes("underflow") && (ends || !_burst.empty())) passTo(due + 1);
        _starved = _starved || now() > due;
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        _burst.insert(_burst.end(), samples, samples + size);
        const int code = ends ? send() : 0;
        return code ? code : int(size);
    }

protected:
    size_t mtu(int direction) const {
        return is("bladerf") || is("rtlsdr") ? size_t(_buffer[direction]) : _as.mtu;
    }

    // Radiate one sample between bursts.
    void hold(Sample sample) {
        if (sample != _held) air().call(Op::Hold, 0, 0, 0, &sample, sizeof sample);
        _held = sample;
    }

    std::deque<StreamEvent> _events[2];  // their addresses are also the streams' handles
    bool _dropsWholeBursts = false;
    std::deque<std::pair<int64_t, int64_t>> _lastBursts;  // in virtual time: first and end tick

private:
    void reportLate(int64_t tick) {
        // LimeSuiteNG counts it among its underflows.
        const int code = is("limesuiteng") ? SOAPY_SDR_UNDERFLOW : SOAPY_SDR_TIME_ERROR;
        _events[SOAPY_SDR_TX].push_back({code, SOAPY_SDR_HAS_TIME, tick});
    }

    // Put the gathered burst on the air. Returns what the last write should, if that is an error.
    int send() {
        std::vector<Sample> burst;
        burst.swap(_burst);
        const bool starved = std::exchange(_starved, false);
        const int64_t size = burst.size(), end = _burstTick + size;
        _sentUntil = end;
        if (!_wall) _lastBursts.emplace_back(_burstTick, end);
        if (_lastBursts.size() > 4) _lastBursts.pop_front();
        if (is("bladerf")) {
            // libbladeRF fills the burst's last buffer with zeros. Its transfers time out after
            // 1 s if the board, which holds few samples, does not take them.
            _sentUntil = end + (_buffer[SOAPY_SDR_TX] - size % _buffer[SOAPY_SDR_TX]);
            if (size > 16384 && _burstTick > now() + ticks(1)) return SOAPY_SDR_STREAM_ERROR;
        }
        if (starved) burst.resize(burst.size() / 2 + 1);
        const Sample last = burst.back();
        distort(burst);
        tune();
        const bool late = air().call(Op::Transmit, _burstTick, 0, _wall ? _calledAtS : 0,
                                     burst.data(), burst.size() * sizeof(Sample)).late;
        if (!late && !starved && (isLime() || _plant.has("held-sample"))) hold(last);

        auto &events = _events[SOAPY_SDR_TX];
        if (is("bladerf") && late) return SOAPY_SDR_TIME_ERROR;
        if (is("lime")) events.push_back({SOAPY_SDR_UNDERFLOW, 0, now()});  // from being idle
        // Lime times every packet, so one that it had to wait for is late.
        // A USRP complains of each packet, so reports outlast the job that caused them.
        if (late || (starved && isLime()))
            for (size_t i = 0; i <= (is("uhd") ? size / _as.mtu : 0); ++i) reportLate(_burstTick);
        else if (starved && !is("bladerf"))
            events.push_back({SOAPY_SDR_UNDERFLOW, SOAPY_SDR_HAS_TIME, _burstTick});
        // bladeRF's driver acknowledges whatever became of the burst.
        if ((is("uhd") && !late) || is("bladerf"))
            events.push_back({0, SOAPY_SDR_END_BURST | SOAPY_SDR_HAS_TIME, end});
        // A write blocks until what is left fits the buffers: 16 USB frames for a B200.
        const int64_t room = is("uhd") ? 16 * 2040 : 1 << 17;
        if (size > room) passTo(end - room);
        return 0;
    }

    // The sizes of these faults are assumptions, large enough for a test to see.
    void distort(std::vector<Sample> &burst) const {
        // A USRP switches its amplifier on with the burst's first sample.
        const size_t rise = is("uhd") ? std::min<size_t>(ticks(50e-6), burst.size()) : 0;
        for (size_t i = 0; i < rise; ++i) burst[i] *= float(i) / rise;
        if (isLime() && !_calibrated)
            for (Sample &sample : burst) sample += 0.05f * std::conj(sample) + 0.03f;
        if (is("bladerf"))
            for (Sample &sample : burst) sample = {wrap(sample.real()), wrap(sample.imag())};
        restartTuner(SOAPY_SDR_TX, _burstTick, burst);
    }

    // A 12-bit converter that is given 1.0 or more.
    static float wrap(float rail) {
        return rail >= -1 && rail < 1 ? rail : rail - 2 * std::floor((rail + 1) / 2);
    }

    std::vector<Sample> _burst;
    int64_t _burstTick = 0, _sentUntil = INT64_MIN / 2;
    double _calledAtS = 0;
    bool _discarding = false, _starved = false;
    std::optional<Sample> _held;
};
