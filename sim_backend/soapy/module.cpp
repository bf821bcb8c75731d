// The SoapySDR driver "relaybeam": radios on the simulated air, with each real driver's quirks.
//
// The device is built up in layers: on_air.hpp (clock and jobs), front_end.hpp (settings),
// transmitter.hpp and receiver.hpp. This file adds the streams' life cycle and their status.

#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Logger.hpp>
#include <SoapySDR/Modules.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Version.hpp>

#include <string_view>

#include "receiver.hpp"

static_assert(std::string_view(SOAPY_SDR_ABI_VERSION) == BINDING_ABI_VERSION,
              "SoapySDR's headers are of another ABI version than its Python binding");

namespace {

class AirDevice : public Receiver {
public:
    using Receiver::Receiver;

    Names getStreamFormats(const int, const size_t) const override { return {SOAPY_SDR_CF32}; }

    SoapySDR::Stream *setupStream(const int direction, const std::string &format,
                                  const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &args) override {
        require({SOAPY_SDR_CF32}, "the format", format);
        if (channels.size() > 1 || (channels.empty() ? 0 : channels[0]) >= getNumChannels(direction))
            throw std::runtime_error("no such channel");
        tune();
        _enabled[direction] = true;
        _buffer[direction] = std::max<int64_t>(bufferSize(args), 1);
        if (direction == SOAPY_SDR_RX) {
            _buffers = is("pluto") ? 4 : is("limesuiteng") ? 1536 : number(args, "buffers", 15);
        } else {
            // Each of bladeRF's two counts restarts when its own stream is set up.
            if (is("bladerf")) _txCountLag = 700;
            // The newer USRPs ignore this argument.
            _dropsWholeBursts =
                isModel("uhd") && argument(args, "underflow_policy") == "next_burst";
        }
        return reinterpret_cast<SoapySDR::Stream *>(&_events[direction]);
    }

    void closeStream(SoapySDR::Stream *stream) override {
        // LimeSuiteNG frees both directions' buffers here, with no lock against a reader.
        if (is("limesuiteng") && _readers)
            SoapySDR::log(SOAPY_SDR_CRITICAL, "a stream was freed under its reader");
        if (!isRx(stream) && !_unplugged && (isLime() || _plant.has("stuck-carrier"))) hold(0.1f);
    }

    size_t getStreamMTU(SoapySDR::Stream *stream) const override {
        return mtu(isRx(stream) ? SOAPY_SDR_RX : SOAPY_SDR_TX);
    }

    int activateStream(SoapySDR::Stream *stream, const int flags, const long long timeNs,
                       const size_t count) override {
        if (_plant.strikes("slow-activation")) std::this_thread::sleep_for(_plant.lasts());
        // Lime calibrates once, when any stream starts, and ignores a failure.
        if (is("lime") && !_receiving) calibrateTransmitter();
        if (is("lime") && !_receiverCalibrated) calibrateReceiver();
        if (isRx(stream)) return startReceiving(flags, timeNs, count);
        return is("bladerf") && flags ? SOAPY_SDR_NOT_SUPPORTED : 0;
    }

    int deactivateStream(SoapySDR::Stream *stream, const int, const long long) override {
        if (isRx(stream)) stopReceiving();
        return 0;
    }

    int readStreamStatus(SoapySDR::Stream *stream, size_t &channels, int &flags, long long &timeNs,
                         const long timeoutUs) override {
        if (isRx(stream) && !isLime() && !is("other")) return SOAPY_SDR_NOT_SUPPORTED;
        auto &events = _events[isRx(stream) ? SOAPY_SDR_RX : SOAPY_SDR_TX];
        const bool acknowledgement = !events.empty() && !events.front().code;
        if (events.empty() ||
            (acknowledgement && events.front().tick > now() + ticks(1e-6 * timeoutUs))) {
            pass(timeoutUs);
            return SOAPY_SDR_TIMEOUT;
        }
        const StreamEvent event = events.front();
        // LimeSuiteNG reports from counters that it never clears.
        if (!is("limesuiteng")) events.pop_front();
        if (acknowledgement) passTo(event.tick);
        channels = 1;
        flags = event.flags;
        timeNs = toNs(event.tick);
        return event.code;
    }

private:
    bool isRx(SoapySDR::Stream *stream) const {
        return static_cast<void *>(stream) == &_events[SOAPY_SDR_RX];
    }

    // The samples in one of the driver's buffers, under each driver's own stream argument.
    int64_t bufferSize(const SoapySDR::Kwargs &args) const {
        if (is("bladerf")) return number(args, "buflen", _as.mtu);
        if (is("rtlsdr")) return number(args, "bufflen", 2 * _as.mtu) / 2;  // given in bytes
        if (is("pluto")) return number(args, "bufflen", _as.mtu);
        if (is("lime")) return number(args, "latency", 0.5) > 0 ? 2040 : 1020;
        return is("limesuiteng") ? 1020 : _as.mtu;
    }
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
