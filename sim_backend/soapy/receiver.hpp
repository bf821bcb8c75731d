// The receive stream of an imitated radio: timed windows, or a stream that never pauses.
#pragma once

#include "transmitter.hpp"

// One answer of readStream: an error code, or samples and their time.
struct Block {
    int code;
    int64_t tick;
    std::vector<Sample> samples;
};

// A window that activateStream asked for.
struct Request {
    bool timed, late;
    int64_t tick;
    size_t count;
    double calledAtS;
};

// Adds one to a count for as long as it exists.
struct Counted {
    explicit Counted(std::atomic<int> &count) : count(count) { ++count; }
    ~Counted() { --count; }
    std::atomic<int> &count;
};

class Receiver : public Transmitter {
public:
    explicit Receiver(const SoapySDR::Kwargs &args)
        : Transmitter(args), _lose(int64_t(number(args, "lose", 75))),
          _latencyS(number(args, "latency_s", 0)) {
        // A delayed stream delivers the past, of which virtual time keeps no record.
        if (_latencyS && !_wall) throw std::runtime_error("latency_s needs sim.clock = \"wall\"");
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, const size_t room, int &flags,
                   long long &timeNs, const long timeoutUs) override {
        const Counted reader(_readers);
        flags = 0;
        if (unplugged()) return broken();
        if (_blocks.empty() && _streamTick) {
            if (!stream(room, timeoutUs)) return SOAPY_SDR_TIMEOUT;
        } else if (_blocks.empty() && !_requests.empty()) {
            capture(timeoutUs);
        }
        if (_blocks.empty()) {
            pass(timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        Block &block = _blocks.front();
        const size_t size = std::min(room, block.samples.size() - _taken);
        const int result = block.code ? block.code : int(size);
        std::copy_n(block.samples.begin() + _taken, size, static_cast<Sample *>(buffers[0]));
        timeNs = toNs(block.tick + _taken);
        if ((_taken += size) == block.samples.size()) {
            _blocks.pop_front();
            _taken = 0;
        }
        if (size && hasHardwareTime("") && !is("rtlsdr")) flags |= SOAPY_SDR_HAS_TIME;
        if (size && _blocks.empty() && _requests.empty() && !_streamTick && !is("bladerf"))
            flags |= SOAPY_SDR_END_BURST;
        return result;
    }

protected:
    int startReceiving(int flags, long long timeNs, size_t count) {
        if ((is("rtlsdr") && flags) || (is("pluto") && (flags & SOAPY_SDR_HAS_TIME)))
            return SOAPY_SDR_NOT_SUPPORTED;
        const bool running = std::exchange(_receiving, true);
        // LimeSuiteNG ignores every request once its streams run.
        if (is("limesuiteng") && running) return 0;
        // Lime has room for one request. The others queue them.
        if (is("lime")) {
            _requests.clear();
            dropBlocks();
            if (running) _events[SOAPY_SDR_RX].push_back({SOAPY_SDR_OVERFLOW, 0, 0});  // idle
        }
        _streamTick.reset();
        if (!count || !hasHardwareTime("")) {
            _streamTick = now() - 1;  // a first sample, and so a first timestamp, is there at once
        } else if (!is("uhd") || _requests.size() < 32) {  // a USRP drops the rest in silence
            const int64_t tick = toTick(timeNs);
            const bool late = (_wall && tick < now()) || monotonicS() < _staleUntilS;
            _requests.push_back({timed(flags), late, tick, count, monotonicS()});
        }
        return 0;
    }

    void stopReceiving() {
        _receiving = false;
        _requests.clear();
        _streamTick.reset();
        _gathered.clear();
        // What a USRP has already sent stays in the host's buffers.
        if (!is("uhd")) dropBlocks();
    }

    int64_t _buffers = 15;  // how many the driver holds for a reader that falls behind
    std::atomic<int> _readers = 0;

private:
    void dropBlocks() {
        _blocks.clear();
        _taken = 0;
    }

    // The samples of a window as the host would get them, or none if the air finds it late.
    std::vector<Sample> fetch(int64_t tick, size_t count, double calledAtS) {
        tune();
        const AirReply reply = air().call(Op::Receive, tick, count, _wall ? calledAtS : 0);
        _wild = !reply.late && reply.tick != tick;  // the air plants this fault too
        if (!_wall && !reply.late) _jobTick.reset();
        std::vector<Sample> samples(reply.late ? 0 : reply.payload.size() / sizeof(Sample));
        std::memcpy(samples.data(), reply.payload.data(), samples.size() * sizeof(Sample));
        restartTuner(SOAPY_SDR_RX, tick, samples);
        if (_tracksDc || _tracksIq) {
            // Tracking loops move the offset and the image between windows. The size is assumed.
            const Sample moved = std::polar(0.1f, float(tick % 6283) / 1000);
            for (Sample &sample : samples)
                sample += moved * (_tracksDc * 0.3f + float(_tracksIq) * std::conj(sample));
        }
        if (isLime() && !_receiverCalibrated)
            for (Sample &sample : samples) sample += 0.1f * std::conj(sample);
        if (is("rtlsdr") || is("hackrf"))
            for (Sample &sample : samples) sample = {byte(sample.real()), byte(sample.imag())};
        return samples;
    }

    // An 8-bit converter. The RTL-SDR's codes are unsigned, and its driver takes 127.4 as zero.
    float byte(float rail) const {
        if (is("hackrf")) return std::clamp(std::round(127 * rail), -128.f, 127.f) / 127;
        return (std::clamp(std::round(128 * rail + 127.5f), 0.f, 255.f) - 127.4f) / 128;
    }

    // Queue the next block of the continuous stream. Returns false if the timeout came first.
    bool stream(size_t room, long timeoutUs) {
        int64_t &tick = *_streamTick;
        if (_struckJob != _plant.job() && _gathered.empty() && (_wall || timeoutUs)) {
            _struckJob = _plant.job();
            if (_plant.strikes("silent-loss") || _plant.strikes("overflow")) tick += _lose;
            if (_plant.strikes("overflow")) return overflow();
            _gapDue = _plant.strikes("gap") && is("limesuiteng");
        }
        return _wall ? streamLive(tick, timeoutUs) : streamVirtual(tick, room, timeoutUs);
    }

    bool streamLive(int64_t &tick, long timeoutUs) {
        const int64_t buffer = _buffer[SOAPY_SDR_RX], latency = ticks(_latencyS);
        const int64_t deadline = now() + ticks(1e-6 * timeoutUs);
        if (now() - latency - tick > _buffers * buffer) {
            tick = now() - latency;
            _gathered.clear();
            if (!is("pluto") && !is("other-untimed")) return overflow();
        }
        // The air is asked for small pieces, each after it has passed, so that it never stalls.
        while (int64_t(_gathered.size()) < buffer) {
            const int64_t count = std::min<int64_t>(buffer - _gathered.size(), 8192);
            passTo(std::min(tick + count + latency, deadline));
            if (tick + count + latency > deadline) return false;
            std::vector<Sample> piece = fetch(tick, count, -1);
            piece.resize(count);
            _gathered.insert(_gathered.end(), piece.begin(), piece.end());
            tick += count;
        }
        _blocks.push_back({0, tick - buffer, std::exchange(_gathered, {})});
        return true;
    }

    // Virtual time has no record of the past, so zeros stand for it. A read that may wait moves
    // time on by exactly the samples that it asks for.
    bool streamVirtual(int64_t &tick, size_t room, long timeoutUs) {
        int64_t blank = now() - tick;
        std::vector<Sample> samples;
        if (timeoutUs) {
            if (tick == _fetchedUntil) blank = 0;
            // A radio does not hear its own bursts. It does hear what comes before a queued one.
            for (const auto &[from, until] : _lastBursts) {
                if (from > tick) room = std::min<size_t>(room, from - tick);
                else blank = std::max(blank, until + 64 - tick);
            }
            if (blank <= 0 && (samples = fetch(tick, room, 0)).empty()) blank = 64;
            if (!samples.empty()) _fetchedUntil = tick + room;
        }
        // LimeSuiteNG fills a read across lost packets, and stamps only its first sample.
        // The planted gap waits for a read with a burst at its middle.
        const bool fits = int64_t(samples.size()) > 2 * _lose;
        const int64_t lost = _gapDue && fits && std::abs(samples[room / 2]) > 0.05f ? _lose : 0;
        if (lost) {
            _gapDue = false;
            const std::vector<Sample> more = fetch(std::exchange(_fetchedUntil, tick + room + lost),
                                                   lost, 0);
            samples.erase(samples.begin() + room / 2, samples.begin() + room / 2 + lost);
            samples.insert(samples.end(), more.begin(), more.end());
        }
        if (samples.empty()) samples.resize(std::clamp<int64_t>(blank, 0, room));
        if (samples.empty()) return false;
        const int64_t first = std::exchange(tick, tick + samples.size() + lost);
        _blocks.push_back({0, first, std::move(samples)});
        return true;
    }

    bool overflow() {
        // LimeSuiteNG shows a loss only in its timestamps.
        if (!is("limesuiteng")) _blocks.push_back({SOAPY_SDR_OVERFLOW, 0, {}});
        return !_blocks.empty();
    }

    // Fetch the oldest request's whole window, and cut it into the answers of readStream.
    void capture(long timeoutUs) {
        Request &request = _requests.front();
        const bool stalls = request.timed && _plant.strikes("stall");
        const int64_t tick = (request.timed ? request.tick : soon()) +
                             (_plant.strikes("slow-start") ? 50 : 0);
        std::vector<Sample> samples;
        if (!stalls && !(request.timed && request.late) && !_plant.strikes("late-receive"))
            samples = fetch(tick, request.count, request.calledAtS);
        // bladeRF keeps a failed request without its time, and serves it before any later one.
        if (samples.empty() && is("bladerf")) request.timed = false;
        else _requests.pop_front();
        if (stalls) return;
        if (samples.empty()) {
            // The newer USRPs look for a late command only when the read has timed out.
            if (is("uhd") && !isModel("uhd")) pass(timeoutUs);
            _blocks.push_back({is("uhd") ? SOAPY_SDR_STREAM_ERROR : SOAPY_SDR_TIME_ERROR, tick, {}});
            return;
        }
        // The last samples reach the host when their buffer is full.
        const int64_t end = tick + samples.size(), buffer = _buffer[SOAPY_SDR_RX];
        if (_wall && (is("bladerf") || is("lime"))) passTo(end + buffer - end % buffer);
        cut(tick, samples);
    }

    void cut(int64_t tick, std::vector<Sample> &samples) {
        const size_t size = samples.size(), middle = size / 2, lost = std::min<size_t>(middle, 64);
        // UHD and Lime fill a read from several packets, and bladeRF from one buffer at most.
        const size_t most = is("uhd") || is("lime") ? 4 * _as.mtu : mtu(SOAPY_SDR_RX);
        const auto add = [&](size_t from, size_t to, int64_t error = 0) {
            for (; from < to; from += most) {
                const auto first = samples.begin() + from;
                _blocks.push_back(
                    {0, tick + int64_t(from) + error, {first, first + std::min(most, to - from)}});
            }
        };
        if (_plant.strikes("leftovers"))
            _blocks.push_back({0, tick - 50000, std::vector<Sample>(300, Sample(0.7f, -0.7f))});
        if (_plant.strikes("hidden-loss") || _plant.strikes("silent-loss"))
            std::rotate(samples.begin() + middle, samples.begin() + middle + lost, samples.end());
        if (_plant.strikes("hidden-loss"))
            _events[SOAPY_SDR_RX].push_back({SOAPY_SDR_TIME_ERROR, SOAPY_SDR_HAS_TIME, tick});
        if (_plant.strikes("overflow") || _plant.strikes("gap")) {
            add(0, middle);
            if (_plant.has("overflow")) _blocks.push_back({SOAPY_SDR_OVERFLOW, tick, {}});
            add(middle + lost, size);
        } else if (_wild || _plant.strikes("wild-timestamp")) {
            add(0, middle);
            add(middle, middle + lost, int64_t(1) << 32);
            add(middle + lost, size);
        } else {
            add(0, size);
        }
    }

    const int64_t _lose;
    const double _latencyS;
    std::deque<Request> _requests;
    std::deque<Block> _blocks;
    size_t _taken = 0;                   // of the first block
    std::optional<int64_t> _streamTick;  // the next sample of a continuous stream
    std::vector<Sample> _gathered;
    int64_t _fetchedUntil = INT64_MIN;
    bool _wild = false, _gapDue = false;
    long _struckJob = -1;
};
