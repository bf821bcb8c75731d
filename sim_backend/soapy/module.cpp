// The SoapySDR driver "relaybeam": streams on the simulated air, with each real driver's quirks.
// No call waits for wall time. A timeout passes at once, and moves the device's clock on.

#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Modules.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Version.hpp>

#include <deque>
#include <string_view>
#include <thread>

#include "front_end.hpp"

static_assert(std::string_view(SOAPY_SDR_ABI_VERSION) == BINDING_ABI_VERSION,
              "SoapySDR's headers are of another ABI version than its Python binding");

namespace {

// One answer of readStream: an error code, or samples and their time.
struct Block {
    int code;
    int64_t tick;
    std::vector<Sample> samples;
};

struct Event {
    int code;
    int flags;
    int64_t tick;
};

struct Request {
    bool timed;
    int64_t tick;
    size_t count;  // 0: until deactivated
};

class AirDevice : public FrontEnd {
public:
    using FrontEnd::FrontEnd;

    // Releasing the device powers it down, unless that is the planted fault.
    ~AirDevice() override {
        try {
            if (!_plant.has("stuck-carrier")) hold(0);
        } catch (const std::exception &) {
        }
    }

    Names getStreamFormats(const int, const size_t) const override { return {SOAPY_SDR_CF32}; }

    SoapySDR::Stream *setupStream(const int direction, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        require({SOAPY_SDR_CF32}, "the format", format);
        if (channels.size() > 1 || (channels.empty() ? 0 : channels[0]) >= getNumChannels(direction))
            throw std::runtime_error("no such channel");
        tune();
        // Each of bladeRF's two counts restarts when its own stream is set up.
        if (is("bladerf") && direction == SOAPY_SDR_TX) _txCountLag = 700;
        return reinterpret_cast<SoapySDR::Stream *>(&_events[direction]);
    }

    void closeStream(SoapySDR::Stream *stream) override {
        if (!isRx(stream) && !_unplugged && (is("lime") || _plant.has("stuck-carrier"))) hold(0.1f);
    }

    size_t getStreamMTU(SoapySDR::Stream *) const override { return _as.mtu; }

    int activateStream(SoapySDR::Stream *stream, const int flags, const long long timeNs,
                       const size_t count) override {
        if (_plant.strikes("slow-activation")) std::this_thread::sleep_for(_plant.lasts());
        if (!isRx(stream)) return is("bladerf") && flags ? SOAPY_SDR_NOT_SUPPORTED : 0;
        if (is("rtlsdr") && flags) return SOAPY_SDR_NOT_SUPPORTED;
        // Lime has room for one request. The others queue them.
        if (is("lime")) {
            _requests.clear();
            _blocks.clear();
            if (_receiving) _events[SOAPY_SDR_RX].push_back({SOAPY_SDR_OVERFLOW, 0, 0});  // idle
        }
        _receiving = true;
        _requests.push_back({timed(flags), toTick(timeNs), count});
        return 0;
    }

    int deactivateStream(SoapySDR::Stream *stream, const int, const long long) override {
        if (!isRx(stream)) return 0;
        _receiving = false;
        _requests.clear();
        // What a USRP has already sent stays in the host's buffers.
        if (!is("uhd")) _blocks.clear();
        return 0;
    }

    int readStream(SoapySDR::Stream *, void *const *buffers, const size_t room, int &flags,
                   long long &timeNs, const long timeoutUs) override {
        flags = 0;
        if (unplugged()) return broken();
        if (_blocks.empty() && !_requests.empty()) capture();
        if (_blocks.empty()) {
            pass(timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        Block &block = _blocks.front();
        const size_t size = std::min(room, block.samples.size());
        const int result = block.code ? block.code : int(size);
        std::copy_n(block.samples.begin(), size, static_cast<Sample *>(buffers[0]));
        timeNs = toNs(block.tick);
        block.samples.erase(block.samples.begin(), block.samples.begin() + size);
        block.tick += size;
        if (block.samples.empty()) _blocks.pop_front();
        if (size && hasHardwareTime("")) flags |= SOAPY_SDR_HAS_TIME;
        if (size && _blocks.empty() && _requests.empty() && !is("bladerf"))
            flags |= SOAPY_SDR_END_BURST;
        return result;
    }

    int writeStream(SoapySDR::Stream *, const void *const *buffers, const size_t offered,
                    int &flags, const long long timeNs, const long) override {
        if (unplugged()) return is("lime") ? int(offered) : broken();
        const size_t size = is("lime") ? offered : std::min(offered, _as.mtu);
        if (_burst.empty()) {
            _burstTick = timed(flags) ? toTick(timeNs) + _txCountLag : soon();
            // libbladeRF compares a burst's time with the end of the last one, not with the clock.
            if (is("bladerf") && _burstTick < _sentUntil) return SOAPY_SDR_TIME_ERROR;
            _dropped = _plant.strikes("late-transmit");
            if (_dropped) passTo(_burstTick + 1);
        } else if (is("lime") && !timed(flags) && _burst.size() % _as.mtu) {
            // This overwrites the time of the packet that the last write left part full.
            _dropped = true;
        }
        const bool ends = size == offered && (flags & SOAPY_SDR_END_BURST);
        const bool starves = _plant.strikes("underflow") && (ends || !_burst.empty());
        if (starves) passTo(_burstTick + _burst.size() + 1);
        const auto *samples = static_cast<const Sample *>(buffers[0]);
        _burst.insert(_burst.end(), samples, samples + size);
        const int code = ends ? send(starves) : 0;
        return code ? code : int(size);
    }

    int readStreamStatus(SoapySDR::Stream *stream, size_t &channels, int &flags, long long &timeNs,
                         const long timeoutUs) override {
        if (isRx(stream) && !is("lime") && !is("other")) return SOAPY_SDR_NOT_SUPPORTED;
        auto &events = _events[isRx(stream) ? SOAPY_SDR_RX : SOAPY_SDR_TX];
        if (events.empty()) {
            if (timeoutUs) pass(timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        const Event event = events.front();
        events.pop_front();
        if (event.flags & SOAPY_SDR_END_BURST) passTo(event.tick);
        channels = 1;
        flags = event.flags;
        timeNs = toNs(event.tick);
        return event.code;
    }

private:
    bool isRx(SoapySDR::Stream *stream) const {
        return static_cast<void *>(stream) == &_events[SOAPY_SDR_RX];
    }
    bool timed(int flags) const {
        return (flags & SOAPY_SDR_HAS_TIME) && hasHardwareTime("") && !_plant.has("ignored-times");
    }
    int64_t soon() const { return now() + std::llround(0.002 * getSampleRate(SOAPY_SDR_RX, 0)); }

    // How each driver's streams fail without their device.
    int broken() const {
        if (is("lime")) return SOAPY_SDR_TIMEOUT;
        if (is("uhd")) air();  // throws
        return SOAPY_SDR_STREAM_ERROR;
    }

    // Fetch the oldest request's whole window, and cut it into the answers of readStream.
    void capture() {
        Request &request = _requests.front();
        if (request.timed && _plant.strikes("stall")) {
            if (is("bladerf")) request.timed = false;
            else _requests.pop_front();
            return;
        }
        const int64_t tick = (request.timed ? request.tick : soon()) +
                             (_plant.strikes("slow-start") ? 50 : 0);
        const size_t count = request.count ? request.count : _as.mtu;
        tune();
        Reply reply{true, 0, 0, ""};
        if (!_plant.strikes("late-receive")) reply = air().call(Op::Receive, tick, count);
        _jobTick.reset();
        if (reply.late) {
            _blocks.push_back({is("uhd") ? SOAPY_SDR_STREAM_ERROR : SOAPY_SDR_TIME_ERROR, tick, {}});
            // bladeRF keeps the request without its time, and serves it before any later one.
            if (is("bladerf")) request.timed = false;
            else _requests.pop_front();
            return;
        }
        if (request.count) _requests.pop_front();
        else request = {true, tick + int64_t(count), 0};

        std::vector<Sample> samples(reply.payload.size() / sizeof(Sample));
        std::memcpy(samples.data(), reply.payload.data(), samples.size() * sizeof(Sample));
        turn(samples, tunerTurn(SOAPY_SDR_RX, tick));
        cut(tick, samples);
    }

    void cut(int64_t tick, std::vector<Sample> &samples) {
        const size_t size = samples.size(), middle = size / 2, lost = std::min<size_t>(middle, 64);
        const auto add = [&](size_t from, size_t to, int64_t error = 0) {
            for (; from < to; from += _as.mtu) {
                const auto first = samples.begin() + from;
                _blocks.push_back({0, tick + int64_t(from) + error,
                                   {first, first + std::min(_as.mtu, to - from)}});
            }
        };
        if (_plant.strikes("leftovers"))
            _blocks.push_back({0, tick - 50000, std::vector<Sample>(300, Sample(0.7f, -0.7f))});
        if (_plant.strikes("hidden-loss")) {
            std::rotate(samples.begin() + middle, samples.begin() + middle + lost, samples.end());
            _events[SOAPY_SDR_RX].push_back({SOAPY_SDR_TIME_ERROR, SOAPY_SDR_HAS_TIME, tick});
        }
        if (_plant.strikes("overflow") || _plant.strikes("gap")) {
            add(0, middle);
            if (_plant.has("overflow")) _blocks.push_back({SOAPY_SDR_OVERFLOW, tick, {}});
            add(middle + lost, size);
        } else if (_plant.strikes("wild-timestamp")) {
            add(0, middle);
            add(middle, middle + lost, int64_t(1) << 32);
            add(middle + lost, size);
        } else {
            add(0, size);
        }
    }

    // Put the gathered burst on the air. Returns what the last write should, if that is an error.
    int send(bool starved) {
        std::vector<Sample> burst;
        burst.swap(_burst);
        const int64_t end = _sentUntil = _burstTick + burst.size();
        if (starved) burst.resize(burst.size() / 2 + 1);
        if (is("bladerf"))
            for (Sample &sample : burst) sample = {wrap(sample.real()), wrap(sample.imag())};
        turn(burst, tunerTurn(SOAPY_SDR_TX, _burstTick));
        tune();
        const bool late = !_dropped && air().call(Op::Transmit, _burstTick, 0, 0, burst.data(),
                                                  burst.size() * sizeof(Sample)).late;
        if (!late && !_dropped && !starved && (is("lime") || _plant.has("held-sample")))
            hold(burst.back());

        auto &events = _events[SOAPY_SDR_TX];
        if (is("bladerf") && late) return SOAPY_SDR_TIME_ERROR;
        if (is("lime")) events.push_back({SOAPY_SDR_UNDERFLOW, 0, end});  // from being idle
        // Lime times every packet, so one that it had to wait for is late.
        // A USRP complains of each packet, so reports outlast the job that caused them.
        if (!is("bladerf") && (late || _dropped || (starved && is("lime"))))
            events.insert(events.end(), is("uhd") ? 1 + burst.size() / _as.mtu : 1,
                          {SOAPY_SDR_TIME_ERROR, SOAPY_SDR_HAS_TIME, _burstTick});
        else if (!is("bladerf") && starved)
            events.push_back({SOAPY_SDR_UNDERFLOW, SOAPY_SDR_HAS_TIME, _burstTick});
        // bladeRF's driver acknowledges whatever became of the burst.
        if (is("uhd") || is("bladerf"))
            events.push_back({0, SOAPY_SDR_END_BURST | SOAPY_SDR_HAS_TIME, end});
        return 0;
    }

    void hold(Sample sample) {
        if (sample != _held) air().call(Op::Hold, 0, 0, 0, &sample, sizeof sample);
        _held = sample;
    }

    static void turn(std::vector<Sample> &samples, Sample factor) {
        if (factor != Sample(1))
            for (Sample &sample : samples) sample *= factor;
    }

    // A 12-bit converter that is given 1.0 or more.
    static float wrap(float rail) {
        return rail >= -1 && rail < 1 ? rail : rail - 2 * std::floor((rail + 1) / 2);
    }

    std::deque<Event> _events[2];  // their addresses are also the streams' handles
    std::deque<Request> _requests;
    std::deque<Block> _blocks;
    std::vector<Sample> _burst;
    int64_t _burstTick = 0, _sentUntil = INT64_MIN;
    bool _dropped = false;
    std::optional<Sample> _held;
};

SoapySDR::KwargsList find(const SoapySDR::Kwargs &args) {
    if (!args.count("node") || ::access(argument(args, "air").c_str(), F_OK) != 0) return {};
    if (std::chrono::steady_clock::now() < historyOf(args).absentUntil) return {};
    SoapySDR::Kwargs found = args;
    found["driver_key"] = imitationOf(args).driverKey;
    found["label"] = argument(args, "node") + " on simulated air";
    return {found};
}

SoapySDR::Device *make(const SoapySDR::Kwargs &args) { return new AirDevice(args); }

const SoapySDR::ModuleVersion version(MODULE_VERSION);
const SoapySDR::Registry registry("relaybeam", &find, &make, SOAPY_SDR_ABI_VERSION);

}  // namespace
