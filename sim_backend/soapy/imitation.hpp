// Which driver a device imitates, and which fault is planted in it. See docs/soapysdr.md.
#pragma once

#include <SoapySDR/Types.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <map>
#include <mutex>
#include <stdexcept>
#include <string>
#include <vector>

using Names = std::vector<std::string>;

// What one kind of radio reports of itself. Several radios share a `driver`, and its behaviour.
struct Imitation {
    std::string name, driver, driverKey, hardwareKey;
    size_t mtu;
    Names rxAntennas, txAntennas, clockSources, timeSources;
    std::string lockSensor;
};

inline const Names USRP_CLOCKS = {"internal", "external", "gpsdo"};
inline const Names USRP_TIMES = {"none", "internal", "external", "gpsdo"};
inline const Names LIME_RX = {"LNAW", "LNAH", "LNAL"}, LIME_TX = {"BAND1", "BAND2"};

inline const std::vector<Imitation> IMITATIONS = {
    {"uhd", "uhd", "b200", "B210", 2040, {"RX2", "TX/RX"}, {"TX/RX"}, USRP_CLOCKS, USRP_TIMES,
     "ref_locked"},
    {"x300", "uhd", "x300", "X310", 1996, {"RX2", "TX/RX"}, {"TX/RX"}, USRP_CLOCKS, USRP_TIMES,
     "ref_locked"},
    {"n320", "uhd", "n3xx", "n320", 1996, {"RX2", "TX/RX"}, {"TX/RX"}, USRP_CLOCKS, USRP_TIMES,
     "ref_locked"},
    {"bladerf", "bladerf", "bladeRF", "bladerf2", 4096, {"RX"}, {"TX"}, {"internal", "ref_in"}, {},
     ""},
    {"bladerf1", "bladerf", "bladeRF", "bladerf1", 4096, {"RX"}, {"TX"}, {"internal"}, {}, ""},
    {"lime", "lime", "FX3", "LimeSDR-USB", 1020, LIME_RX, LIME_TX, {"internal", "external"}, {},
     "clock_locked"},
    {"lime-mini", "lime", "FT601", "LimeSDR-Mini", 1020, {"LNAW", "LNAH", "Auto"},
     {"BAND2", "BAND1", "Auto"}, {"internal", "external"}, {}, "clock_locked"},
    {"limesuiteng", "limesuiteng", "limesuiteng", "LimeSDR-USB", 8160, LIME_RX, LIME_TX, {}, {},
     "clock_locked"},
    // A well-behaved driver that relaybeam has never heard of, and one without any clock.
    {"other", "other", "other", "radio", 1500, {"RX"}, {"TX"}, {"internal", "external"}, {},
     "ref_locked"},
    {"other-untimed", "other-untimed", "other", "radio", 16384, {"RX"}, {"TX"}, {}, {}, ""},
    {"hackrf", "hackrf", "HackRF", "HackRF One", 131072, {"TX/RX"}, {"TX/RX"}, {}, {}, ""},
    {"pluto", "pluto", "PlutoSDR", "ADALM-PLUTO", 32768, {"A_BALANCED"}, {"A"}, {}, {}, ""},
    {"rtlsdr", "rtlsdr", "RTLSDR", "R820T", 131072, {"RX"}, {}, {}, {"sw_ticks"}, ""},
};

inline const Names FAULTS = {
    // These strike in the jobs that `at` and `every` choose.
    "late-transmit", "late-receive", "underflow", "overflow", "hidden-loss", "silent-loss", "gap",
    "leftovers", "wild-timestamp", "slow-start", "stall", "slow-activation", "unplug",
    // These are there from the start.
    "clamped-rate", "clamped-carrier", "split-carrier", "high-gain", "stuck-agc", "hidden-agc",
    "unlocked", "ignored-clock", "no-clock-sources", "ignored-times", "held-sample",
    "stuck-carrier",
};

inline std::string argument(const SoapySDR::Kwargs &args, const std::string &key,
                            const std::string &otherwise = "") {
    const auto found = args.find(key);
    return found == args.end() ? otherwise : found->second;
}

inline double number(const SoapySDR::Kwargs &args, const char *key, double otherwise) {
    if (!args.count(key)) return otherwise;
    const std::string text = args.at(key);
    char *end = nullptr;
    const double value = std::strtod(text.c_str(), &end);
    if (text.empty() || *end || !(value >= 0 && value <= 1e9))
        throw std::runtime_error(std::string(key) + " must be a number from 0 to 1e9");
    return value;
}

inline void require(const Names &known, const std::string &key, const std::string &value) {
    if (std::count(known.begin(), known.end(), value)) return;
    std::string list;
    for (const auto &name : known) list += (list.empty() ? "" : ", ") + name;
    throw std::runtime_error(key + " '" + value + "' is not one of: " + list);
}

inline const Imitation &imitationOf(const SoapySDR::Kwargs &args) {
    const std::string wanted = argument(args, "imitate", "uhd");
    Names names;
    for (const auto &imitation : IMITATIONS) names.push_back(imitation.name);
    require(names, "imitate", wanted);
    return IMITATIONS[std::find(names.begin(), names.end(), wanted) - names.begin()];
}

// What must outlast one opening, or a device that is opened again would repeat its fault for ever.
struct History {
    std::atomic<long> jobs = 0;
    std::chrono::steady_clock::time_point absentUntil;
};

inline History &historyOf(const SoapySDR::Kwargs &args) {
    static std::mutex mutex;
    static std::map<std::string, History> histories;
    std::string key;
    for (const char *part : {"air", "node", "imitate", "fault", "at", "every"})
        key += argument(args, part) + ",";
    const std::lock_guard<std::mutex> lock(mutex);
    return histories[key];
}

// The fault that the arguments plant in a device, and the jobs in which it strikes.
class Plant {
public:
    explicit Plant(const SoapySDR::Kwargs &args)
        : _fault(argument(args, "fault")), _at(long(number(args, "at", 1))),
          _every(long(number(args, "every", 0))), _lasts(number(args, "for_s", 1)),
          _history(historyOf(args)) {
        // The last two are taken and ignored, as a B200 is reported to do.
        for (const auto &pair : args)
            require({"driver", "air", "node", "imitate", "fault", "at", "every", "for_s", "lose",
                     "latency_s", "master_clock_rate", "label", "driver_key", "clock_source",
                     "time_source"},
                    "the argument", pair.first);
        if (!_fault.empty()) require(FAULTS, "fault", _fault);
        // The others have no status on their receive streams.
        if (has("hidden-loss"))
            require({"lime", "other"}, "with hidden-loss, imitate", imitationOf(args).name);
    }

    void nextJob() { ++_history.jobs; }
    long job() const { return _history.jobs; }
    bool has(const char *fault) const { return _fault == fault; }

    bool strikes(const char *fault) const {
        const long since = _history.jobs - _at;
        return has(fault) && (since == 0 || (since > 0 && _every && since % _every == 0));
    }

    std::chrono::microseconds lasts() const { return std::chrono::microseconds(long(1e6 * _lasts)); }
    void unplug() { _history.absentUntil = std::chrono::steady_clock::now() + lasts(); }

private:
    const std::string _fault;
    const long _at, _every;
    const double _lasts;
    History &_history;
};
