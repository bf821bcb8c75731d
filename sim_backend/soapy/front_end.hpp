// The settings and sensors of an imitated radio: gains, tuning, reference and corrections.
#pragma once

#include "on_air.hpp"

class FrontEnd : public OnAir {
public:
    explicit FrontEnd(const SoapySDR::Kwargs &args)
        : OnAir(args),
          _masterClock(number(args, "master_clock_rate", isModel("n320") ? 245.76e6 : 200e6)) {
        _automaticGain = is("bladerf") || is("pluto") || stuckGain();
        _tracksDc = is("uhd") || isLime();
        _tracksIq = isModel("uhd");
        for (const int direction : {SOAPY_SDR_RX, SOAPY_SDR_TX})
            if (FrontEnd::getNumChannels(direction))
                _antenna[direction] = FrontEnd::listAntennas(direction, 0).front();
        // LimeSuiteNG enables its transmitters at the chip's default, which is full gain. A Pluto
        // keeps the gain that its last user left.
        if (is("limesuiteng") || is("pluto")) FrontEnd::setGain(SOAPY_SDR_TX, 0, 52);
    }

    size_t getNumChannels(const int direction) const override {
        return FrontEnd::listAntennas(direction, 0).empty() ? 0 : 1;
    }

    Names listAntennas(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX ? _as.rxAntennas : _as.txAntennas;
    }
    void setAntenna(const int direction, const size_t, const std::string &name) override {
        if (is("bladerf")) return;
        require(listAntennas(direction, 0), "the antenna", name);
        // A LimeSDR Mini reads back the port that "Auto" chose.
        _antenna[direction] = name == "Auto" ? listAntennas(direction, 0).front() : name;
    }
    std::string getAntenna(const int direction, const size_t) const override {
        return _antenna[direction];
    }

    bool hasGainMode(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX && (!isLime() || stuckGain());
    }
    void setGainMode(const int, const size_t, const bool automatic) override {
        _automaticGain = automatic || stuckGain();
    }
    bool getGainMode(const int, const size_t) const override {
        return _automaticGain && !_plant.has("hidden-agc");
    }
    // The air's ranges, not the product's: scenarios then mean the same with and without SoapySDR.
    // A bladeRF x40's starts at 17 dB, which stands for the air's 0 dB. A bladeRF 2.0's starts
    // between two whole decibels, as its -23.75 dB does.
    SoapySDR::Range getGainRange(const int direction, const size_t) const override {
        if (direction == SOAPY_SDR_RX) return SoapySDR::Range(0, 76);
        if (isModel("bladerf1")) return SoapySDR::Range(17, 73);
        return SoapySDR::Range(isModel("bladerf") ? -60.75 : -60, 60);
    }
    void setGain(const int direction, const size_t, const double value) override {
        if (silentlyUnplugged()) return;
        const bool rx = direction == SOAPY_SDR_RX;
        const double step = is("uhd") && !rx ? 0.25 : 1;
        const double offset = isModel("bladerf1") && !rx ? 17 : 0;
        double gain = is("lime") && !rx ? limeTxGain(value) : step * std::round(value / step);
        if (offset) gain = std::max(gain, offset);
        // A bladeRF 2.0 takes no receive gain until setupStream has enabled the channel.
        if (rx && (_automaticGain || (isModel("bladerf") && !_enabled[direction]))) gain = 60;
        if (!rx && _plant.has("high-gain") && gain > -60) gain += 6;
        if (!rx && isModel("bladerf")) {
            // libbladeRF only remembers a muted channel's gain. If that has been rounded to below
            // the range, setupStream fails to unmute, and nothing says so.
            if (!_enabled[direction]) _staysMuted = gain < -60.75;
            if (_staysMuted) {
                _gain[direction] = gain;
                air().call(Op::TxGain, 0, 0, -60);
                return;
            }
        }
        if (rx && is("hackrf") && !_automaticGain) return setHackrfGain(int(value));
        const Op op = rx ? Op::RxGain : Op::TxGain;
        _gain[direction] = air().call(op, 0, 0, gain - offset).value + offset;
    }
    void setGain(const int direction, const size_t, const std::string &name,
                 const double value) override {
        if (!is("hackrf") || direction != SOAPY_SDR_RX) return;
        require({"LNA", "VGA", "AMP"}, "the gain", name);
        _stages[name] = int(value);
        applyStages();
    }
    double getGain(const int direction, const size_t) const override { return _gain[direction]; }

    bool hasDCOffsetMode(const int direction, const size_t) const override {
        return direction == SOAPY_SDR_RX && (is("uhd") || isLime());
    }
    void setDCOffsetMode(const int, const size_t, const bool on) override { _tracksDc = on; }
    // SoapyUHD denies that a B200 has this mode, and sets it all the same.
    void setIQBalanceMode(const int, const size_t, const bool on) override { _tracksIq = on; }

    using OnAir::writeSetting;
    void writeSetting(const int, const size_t, const std::string &key,
                      const std::string &) override {
        if (isLime() && key == "CALIBRATE_RX") calibrateReceiver();
        // LimeSuiteNG calibrates only when it is told to, and hides a failure.
        if (isLime() && key == "CALIBRATE_TX" && !calibrateTransmitter() && is("lime"))
            throw std::runtime_error("Tx Calibration: MCU error 5 (loopback signal weak)");
    }

    Names listFrequencies(const int, const size_t) const override { return {"RF", "BB"}; }
    void setFrequency(const int direction, const size_t, const double frequency,
                      const SoapySDR::Kwargs &args) override {
        const bool tx = direction == SOAPY_SDR_TX;
        const double reached =
            std::clamp(frequency, 47e6, _plant.has("clamped-carrier") ? 0.9 * frequency : 6e9);
        // Unless told otherwise, some USRPs move the transmit oscillator aside and make up for it
        // digitally.
        const double aside = is("uhd") && tx && !args.count("OFFSET") ? 123457 : 0;
        const double analogue = isModel("x300") ? ubxCarrier(reached + aside) : reached + aside;
        _digital[direction] = reached - analogue;
        _analogue[direction] = analogue + (tx && _plant.has("split-carrier") ? 2.4 : 0);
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

    double getMasterClockRate() const override { return dividesClock() ? _masterClock : 0; }
    void setSampleRate(const int, const size_t, const double rate) override {
        _rate = std::clamp(_plant.has("clamped-rate") ? 1.041667 * rate : rate,
                           is("bladerf") ? 520834.0 : 1e5, 61.44e6);
        if (dividesClock()) _rate = _masterClock / std::round(_masterClock / _rate);
        // bladeRF carries its time over from the old rate, where it need not be a whole sample.
        if (is("bladerf")) _stampOffsetNs = std::llround(0.5e9 / _rate);
        _countStartS = monotonicS();
        _tuned = false;
    }
    double getSampleRate(const int, const size_t) const override {
        // Lime reads back what its synthesiser reached, yet converts times at the rate asked for.
        return isLime() ? _rate * (1 - 2e-8) : _rate;
    }

    SoapySDR::RangeList getBandwidthRange(const int, const size_t) const override {
        return {SoapySDR::Range(isLime() ? 1.4e6 : 2e5, 56e6)};
    }
    void setBandwidth(const int direction, const size_t, const double width) override {
        _bandwidth[direction] = width;
    }
    double getBandwidth(const int direction, const size_t) const override {
        return _bandwidth[direction];
    }

    Names listClockSources() const override {
        return _plant.has("no-clock-sources") ? Names{} : _as.clockSources;
    }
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
        // Lime's sensor is of its own clock generator, which locks with or without a reference.
        if (isLime()) return _unplugged ? "false" : "true";
        if (_unplugged || _plant.has("unlocked")) return "false";
        if (_readsUntilLock == 0) return "true";
        --_readsUntilLock;
        return "false";
    }

    bool hasHardwareTime(const std::string &what) const override {
        return what.empty() && !is("hackrf") && !is("pluto") && !is("other-untimed");
    }
    long long getHardwareTime(const std::string &) const override {
        if (isLime() && !_receiving) return 0;
        // The RTL-SDR's is the driver's own count of whole buffers, which tells nothing of use.
        if (is("rtlsdr")) return 0;
        int64_t tick = now();
        // Lime's is the stamp of the last packet that reached the host.
        if (isLime() && _wall) tick -= tick % _buffer[SOAPY_SDR_RX] + 1020;
        return toNs(tick) + _clockOffsetNs;
    }
    // The air owns the count, so this cannot restart it. It keeps the drivers' side effects.
    void setHardwareTime(const long long timeNs, const std::string &) override {
        if (is("bladerf")) _stampOffsetNs = timeNs;
        // What an enabled bladeRF has buffered keeps its stamps, which now lie in the future.
        if (is("bladerf") && _enabled[SOAPY_SDR_RX]) _staleUntilS = 2 * monotonicS() - _countStartS;
        _countStartS = monotonicS();
        _txCountLag = 0;
        // Lime moves the clock that is read, and not the one that stamps samples.
        if (isLime()) _clockOffsetNs = timeNs - toNs(now());
    }

protected:
    bool timed(int flags) const {
        return (flags & SOAPY_SDR_HAS_TIME) && hasHardwareTime("") && !_plant.has("ignored-times");
    }
    // When a command without a time takes effect.
    int64_t soon() const { return now() + ticks(0.002); }

    // Lime's calibration listens to its own transmitter, and gives up if that is too weak.
    bool calibrateTransmitter() { return _calibrated = _calibrated || _gain[SOAPY_SDR_TX] >= -20; }

    // The receiver's calibration ends by switching the DC tracking on.
    void calibrateReceiver() { _receiverCalibrated = _tracksDc = true; }

    // Turn a burst by the phase of a digital tuner that restarts at `tick`.
    void restartTuner(int direction, int64_t tick, std::vector<Sample> &samples) const {
        if (_digital[direction] == 0) return;
        const double turns = std::fmod(_digital[direction] * double(tick) / _rate, 1.0);
        const Sample turn(std::polar(1.0, (direction == SOAPY_SDR_RX ? 2 : -2) * M_PI * turns));
        for (Sample &sample : samples) sample *= turn;
    }

    bool _calibrated = false, _receiverCalibrated = false;
    bool _receiving = false, _tracksDc = false, _tracksIq = false;
    bool _enabled[2] = {};
    int64_t _txCountLag = 0;
    double _staleUntilS = 0;
    int64_t _buffer[2] = {1, 1};  // the samples that cross USB together, in each direction

private:
    bool stuckGain() const { return _plant.has("stuck-agc") || _plant.has("hidden-agc"); }
    bool dividesClock() const { return isModel("x300") || isModel("n320"); }
    void retune(int direction) {
        _carrier = getFrequency(direction, 0);
        _tuned = false;
    }

    // SoapyHackRF shares a gain among its stages without regard to their steps.
    void setHackrfGain(int gain) {
        const int amplifier = gain > 51 ? 14 : 0, rest = gain - amplifier;
        const int baseband = gain > 65 ? rest * 40 / 62 : rest / 6 * 2;
        _stages = {{"AMP", amplifier}, {"VGA", baseband}, {"LNA", rest - baseband}};
        applyStages();
    }
    // The board rounds down to steps of 8 and 2 dB, while the driver reads back what it was given.
    void applyStages() {
        const int lna = _stages["LNA"], vga = _stages["VGA"], amplifier = _stages["AMP"];
        air().call(Op::RxGain, 0, 0, lna / 8 * 8 + vga / 2 * 2 + amplifier);
        _gain[SOAPY_SDR_RX] = lna + vga + amplifier;
    }

    // A UBX's synthesisers step by 50 MHz / 4095.
    static double ubxCarrier(double wanted) { return std::round(wanted * 4095 / 50e6) * 50e6 / 4095; }

    // A pad in steps of 2 dB, and for the rest a current in whole steps, which can round up.
    static double limeTxGain(double wanted) {
        const double pad = 2 * std::ceil((wanted - 0.5) / 2), unity = 30;
        return pad + 20 * std::log10(int(unity * std::pow(10, (wanted - pad) / 20) + 0.4) / unity);
    }

    const double _masterClock;
    bool _automaticGain = false, _staysMuted = false;
    std::map<std::string, int> _stages;
    double _countStartS = monotonicS();
    double _gain[2] = {}, _analogue[2] = {}, _digital[2] = {}, _bandwidth[2] = {56e6, 56e6};
    std::string _antenna[2], _clockSource = "internal", _timeSource = "none";
    long long _clockOffsetNs = 0;
    mutable int _readsUntilLock = 0;
};
