// The test device: a SoapySDR module with N transmitters, K receivers and a multi-tap channel.
// It shares no code with the modem. Its clock is virtual: time passes only as samples flow, so a
// busy host changes no result. `Options` lists its arguments.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <condition_variable>
#include <cstdio>
#include <ctime>
#include <deque>
#include <memory>
#include <mutex>
#include <random>
#include <stdexcept>
#include <thread>

namespace {

using Sample = std::complex<float>;
using Ticks = long long;  // time, counted in samples
using Lock = std::unique_lock<std::mutex>;
using Names = std::vector<std::string>;
using SoapySDR::Kwargs;

constexpr Ticks LATENCY = 37, TAP_SPACING = 4, FIFO = 16384;
constexpr double TOP_TX_DB = 89, TOP_RX_DB = 70, PI = 3.14159265358979323846;

struct Options {
    Kwargs args;
    std::string text(const char *key, const char *usual = "") const {
        return args.count(key) ? args.at(key) : usual;
    }
    double number(const char *key, double usual, double low = 0, double high = 1e9) const {
        char *end = nullptr;
        const std::string given = text(key);
        const double value = args.count(key) ? std::strtod(given.c_str(), &end) : usual;
        if ((end && (*end || given.empty())) || !(value >= low && value <= high))
            throw std::runtime_error(std::string(key) + "=" + given + " is no number in its range");
        return value;
    }

    // The bench. The first device that is opened on it decides these.
    std::string bench = text("bench");  // devices with the same name hear each other
    size_t tx = number("tx", 64, 0, 1024), rx = number("rx", 8, 0, 256);
    size_t taps = number("taps", 3, 1, 64);  // Rayleigh taps of equal power, one slot apart
    std::string channel = text("channel");   // instead, a raw complex64 file [tap][rx][tx]
    unsigned seed = number("seed", 1);
    double loss_db = number("loss_db", 30, 0, 300);  // from one antenna to one user
    Ticks skew = number("skew", 0, 0, 100);          // the antennas' delays differ by up to this
    double drift_deg = number("drift_deg", 0);  // each antenna's random phase step at each burst
    bool phases = number("phases", 1);          // tuning gives a channel a new random phase

    // This device.
    double noise_db = number("noise_db", -90, -300, 20);  // a sample's, at an RX gain of 0 dB
    double offset_hz = number("offset_hz", 0, -1e7);      // of the carrier, on the internal clock
    double clock_hz = number("clock_hz", 0);  // if set, rates are whole fractions of it
    size_t mtu = number("mtu", 4000, 1);      // the most samples that one call moves
    std::string timestamps = text("timestamps", "yes");  // or "no", or "claimed" but not given
    double lead_ms = number("lead_ms", 0);               // a burst with less notice is late
    std::string late = text("late", "status");           // or reported by the "write"
    bool locked = number("locked", 1), pps = number("pps", 1), duplex = number("duplex", 1);
    std::string log = text("log");  // a file that lists gains, tunings and bursts

    // Faults, counted in bursts; 0 is never.
    int late_every = number("late_every", 0), overflow_every = number("overflow_every", 0);
    int gap_every = number("gap_every", 0);    // samples are lost with no error code
    int hole_every = number("hole_every", 0);  // samples are zeros, with no error code
    int underflow_every = number("underflow_every", 0);
    int mute_after = number("mute_after", 0);  // reads and writes time out
    int hang_after = number("hang_after", 0);  // reads never return
};

// What lies between the devices: the samples on their way, and the channel.
struct Bench {
    explicit Bench(const Options &options) : o(options), random(o.seed), sent(o.tx) {
        std::normal_distribution<float> normal(0, std::sqrt(0.5f / o.taps));
        for (size_t i = 0; i < o.taps * o.rx * o.tx; i++) {
            const float real = normal(random);
            taps.emplace_back(real, normal(random));
        }
        if (!o.channel.empty()) {
            FILE *file = std::fopen(o.channel.c_str(), "rb");
            const size_t got = file ? std::fread(taps.data(), sizeof(Sample), taps.size(), file) : 0;
            if (file) std::fclose(file);
            if (got != taps.size()) throw std::runtime_error("cannot read taps from " + o.channel);
        }
        for (size_t n = 0; n < o.tx; n++) delays.push_back(LATENCY + random() % (o.skew + 1));
        phases.assign(o.tx, 0);
    }

    Ticks end() const { return start + length; }
    bool every(int period) const { return period && bursts % period == 0; }
    double any_phase() { return o.phases ? 2 * PI * (random() % 4096) / 4096 : 0; }

    void begin_burst(Ticks at) {
        for (auto &row : sent) row.clear();
        start = at, length = 0, sending = true, bursts++;
        std::normal_distribution<double> normal;
        for (double &phase : phases) phase += normal(random) * o.drift_deg * PI / 180;
    }

    // Add what receiver `k` hears from time `at` on.
    void hear(size_t k, Ticks at, Ticks count, Sample *out) const {
        for (size_t n = 0; n < o.tx; n++)
            for (size_t l = 0; l < o.taps && !sent[n].empty(); l++) {
                const Ticks shift = at - start - delays[n] - TAP_SPACING * Ticks(l);
                const Sample h = taps[(l * o.rx + k) * o.tx + n];
                const Ticks low = std::max<Ticks>(0, -shift), high = std::min(count, length - shift);
                const float *x = reinterpret_cast<const float *>(sent[n].data());
                float *y = reinterpret_cast<float *>(out);
                for (Ticks i = low; i < high; i++) {
                    const float real = x[2 * (i + shift)], imag = x[2 * (i + shift) + 1];
                    y[2 * i] += h.real() * real - h.imag() * imag;
                    y[2 * i + 1] += h.real() * imag + h.imag() * real;
                }
            }
    }

    const Options o;
    std::mutex mutex;
    std::condition_variable changed;
    std::mt19937 random;
    std::vector<Sample> taps;
    std::vector<Ticks> delays;
    std::vector<double> phases;
    std::vector<std::vector<Sample>> sent;  // the latest burst, [antenna][sample]
    Ticks now = 1000000, start = 0, length = 0, pulses = 0;
    bool sending = false, dropping = false, capturing = false, awaited = false;
    double notice_ms = 0;  // how far ahead the latest timed capture was scheduled
    int bursts = 0;
};

std::shared_ptr<Bench> bench_for(const Options &options) {
    static std::mutex mutex;
    static std::map<std::string, std::weak_ptr<Bench>> benches;
    const Lock lock(mutex);
    auto bench = options.bench.empty() ? nullptr : benches[options.bench].lock();
    if (!bench) benches[options.bench] = bench = std::make_shared<Bench>(options);
    if (options.tx > bench->o.tx || options.rx > bench->o.rx)
        throw std::runtime_error("more channels than the first device of this bench has");
    return bench;
}

// Adds the CPU time of a scope to a total, so that a benchmark can leave the device out.
struct Stopwatch {
    static double read() {
        timespec time;
        clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
        return time.tv_sec + 1e-9 * time.tv_nsec;
    }
    double &total;
    double began = read();
    ~Stopwatch() { total += read() - began; }
};

class TestDevice : public SoapySDR::Device {
    struct Channel {
        double gain_db = 40, carrier_hz = 1e9, phase = 0;  // as an earlier program left it
        bool agc = true;
    };
    const Options o;
    const std::shared_ptr<Bench> bench;
    Bench &b;
    std::vector<Channel> channels[2];
    std::vector<size_t> streamed[2];
    std::vector<Sample> noise;
    std::deque<int> reports;
    std::string clock = "internal";
    double rate = 1e6, cpu_s = 0;
    Ticks epoch, left = -1, captured = 0;
    mutable Ticks polls = 0, zero_pulse = -1;
    uint32_t noise_state = 1;
    bool faulted = false;

    void note(const char *what, double first = 0, double second = 0) const {
        if (FILE *file = o.log.empty() ? nullptr : std::fopen(o.log.c_str(), "a")) {
            std::fprintf(file, "%s %g %g\n", what, first, second);
            std::fclose(file);
        }
    }
    long long to_ns(Ticks ticks) const { return std::llround((ticks - epoch) * 1e9 / rate); }
    Ticks to_ticks(long long ns) const { return epoch + std::llround(ns * 1e-9 * rate); }
    bool stamps() const { return o.timestamps == "yes"; }
    bool after(int bursts) const { return bursts && b.bursts > bursts; }
    int side_of(SoapySDR::Stream *stream) const {
        return reinterpret_cast<const std::vector<size_t> *>(stream) - streamed;
    }
    static int time_out(Lock &lock, long microseconds) {
        lock.unlock();
        std::this_thread::sleep_for(std::chrono::microseconds(microseconds));
        return SOAPY_SDR_TIMEOUT;
    }

public:
    explicit TestDevice(const Kwargs &args)
        : o{args}, bench(bench_for(o)), b(*bench), epoch(b.random() % 1000000) {
        channels[SOAPY_SDR_TX].resize(o.tx), channels[SOAPY_SDR_RX].resize(o.rx);
        std::normal_distribution<float> normal(0, std::sqrt(0.5 * std::pow(10, o.noise_db / 10)));
        for (int i = 0; i < 65536; i++) {
            const float real = normal(b.random);
            noise.emplace_back(real, normal(b.random));
        }
    }
    ~TestDevice() override { note("close"); }

    std::string getHardwareKey() const override { return "onebit test device"; }
    Kwargs getHardwareInfo() const override { return {{"onebit_emulator", "1"}}; }
    size_t getNumChannels(int side) const override { return channels[side].size(); }
    bool getFullDuplex(int, size_t) const override { return o.duplex; }
    Names listAntennas(int side, size_t) const override { return {side ? "RX2" : "TX/RX"}; }

    bool hasGainMode(int side, size_t) const override { return side == SOAPY_SDR_RX; }
    void setGainMode(int side, size_t n, bool on) override { channels[side].at(n).agc = on; }
    SoapySDR::Range getGainRange(int side, size_t) const override {
        return {0, side == SOAPY_SDR_TX ? TOP_TX_DB : TOP_RX_DB};
    }
    void setGain(int side, size_t n, double db) override {
        const Lock lock(b.mutex);
        if (db < 0 || db > getGainRange(side, n).maximum()) throw std::runtime_error("bad gain");
        channels[side].at(n).gain_db = db;
        note(side == SOAPY_SDR_TX ? "tx_gain" : "rx_gain", n, db);
    }

    SoapySDR::RangeList getFrequencyRange(int, size_t) const override { return {{70e6, 6e9}}; }
    double getFrequency(int side, size_t n) const override { return channels[side].at(n).carrier_hz; }
    void setFrequency(int side, size_t n, double hz, const Kwargs &) override {
        const Lock lock(b.mutex);
        channels[side].at(n).carrier_hz = hz;
        (side == SOAPY_SDR_TX ? b.phases[n] : channels[side][n].phase) = b.any_phase();
        note("tune", side, n);
    }
    double getSampleRate(int, size_t) const override { return rate; }
    void setSampleRate(int, size_t, double hz) override {
        rate = o.clock_hz ? o.clock_hz / std::max(1.0, std::round(o.clock_hz / hz)) : hz;
    }

    Names listClockSources() const override { return {"internal", "external"}; }
    void setClockSource(const std::string &source) override { clock = source; }
    Names listTimeSources() const override { return {"none", "external"}; }
    Names listSensors() const override { return {"ref_locked", "cpu_s"}; }
    std::string readSensor(const std::string &name) const override {
        const Lock lock(b.mutex);
        if (name == "cpu_s") return std::to_string(cpu_s);
        return clock == "external" && o.locked ? "true" : "false";
    }

    bool hasHardwareTime(const std::string &) const override { return o.timestamps != "no"; }
    long long getHardwareTime(const std::string &what) const override {
        const Lock lock(b.mutex);
        if (what != "PPS") return to_ns(b.now);
        if (o.pps && ++polls % 5 == 0) b.pulses++;  // a second passes in five questions
        return 1000000000 * (zero_pulse < 0 || b.pulses < zero_pulse ? -epoch - b.pulses - 1
                                                                     : b.pulses - zero_pulse);
    }
    void setHardwareTime(long long ns, const std::string &what) override {
        const Lock lock(b.mutex);
        zero_pulse = b.pulses + 1;
        epoch = b.now - std::llround(ns * 1e-9 * rate) + (what == "PPS" ? 0 : b.random() % 99999);
    }

    Names getStreamFormats(int, size_t) const override { return {"CF32"}; }
    std::string getNativeStreamFormat(int, size_t, double &full_scale) const override {
        full_scale = 1;
        return "CF32";
    }
    SoapySDR::Stream *setupStream(int side, const std::string &format,
                                  const std::vector<size_t> &numbers, const Kwargs &) override {
        if (format != "CF32") throw std::runtime_error("only CF32 is supported");
        for (size_t n : numbers) channels[side].at(n);
        streamed[side] = numbers;
        return reinterpret_cast<SoapySDR::Stream *>(&streamed[side]);
    }
    size_t getStreamMTU(SoapySDR::Stream *) const override { return o.mtu; }

    int activateStream(SoapySDR::Stream *stream, int flags, long long ns, size_t count) override {
        if (side_of(stream) == SOAPY_SDR_TX) return 0;
        const Lock lock(b.mutex);
        b.awaited = (flags & SOAPY_SDR_HAS_TIME) && stamps();
        if (b.awaited) b.notice_ms = (to_ticks(ns) - b.now) * 1e3 / rate, b.now = to_ticks(ns);
        b.capturing = true, faulted = false, left = count ? Ticks(count) : -1, captured = 0;
        b.changed.notify_all();
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *stream, int, long long) override {
        const Lock lock(b.mutex);
        if (side_of(stream) == SOAPY_SDR_RX) b.capturing = b.awaited = false;
        b.changed.notify_all();
        return 0;
    }

    int writeStream(SoapySDR::Stream *, const void *const *rows, size_t offered, int &flags,
                    long long ns, long timeout_us) override {
        Lock lock(b.mutex);
        if (after(o.mute_after)) return time_out(lock, timeout_us);
        const bool timed = (flags & SOAPY_SDR_HAS_TIME) && stamps();
        if (timed && b.sending) return SOAPY_SDR_STREAM_ERROR;  // a time in the middle of a burst
        if (!b.sending && !begin(timed ? to_ticks(ns) : b.now, timed)) return SOAPY_SDR_TIME_ERROR;

        const auto has_room = [&] { return b.dropping || b.end() - b.now < FIFO; };
        const auto wait = std::chrono::microseconds(timeout_us);
        b.changed.wait_for(lock, wait, [&] { return has_room() || !b.capturing; });
        if (!has_room() && b.capturing) return SOAPY_SDR_TIMEOUT;
        if (!has_room()) {  // nobody listens, and the samples leave anyway
            b.changed.wait_for(lock, std::chrono::milliseconds(2));
            if (!b.capturing) b.now += std::min<Ticks>(o.mtu, FIFO);
        }

        const Stopwatch stopwatch{cpu_s};
        const size_t count = std::min(offered, o.mtu);
        bool held = false;
        for (size_t i = 0; i < streamed[SOAPY_SDR_TX].size() && !b.dropping; i++) {
            const size_t n = streamed[SOAPY_SDR_TX][i];
            const double db = channels[SOAPY_SDR_TX][n].gain_db - TOP_TX_DB - b.o.loss_db;
            const Sample gain(std::polar(std::pow(10, db / 20), b.phases[n]));
            const Sample *row = static_cast<const Sample *>(rows[i]);
            b.sent[n].resize(b.length + count);
            for (size_t t = 0; t < count; t++) b.sent[n][b.length + t] = gain * clipped(row[t]);
            held |= count && row[count - 1] != Sample();
        }
        if (!b.dropping) b.length += count;
        if ((flags & SOAPY_SDR_END_BURST) && count == offered) {
            b.sending = false;
            note("end", held);  // like a LimeSDR, it would go on sending its last sample
        }
        b.changed.notify_all();
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *stream, size_t &, int &, long long &, long us) override {
        if (!stamps() || side_of(stream) == SOAPY_SDR_RX) return SOAPY_SDR_NOT_SUPPORTED;
        Lock lock(b.mutex);
        if (reports.empty()) return time_out(lock, std::min(us, 1000L));
        const int code = reports.front();
        reports.pop_front();
        return code;
    }

    int readStream(SoapySDR::Stream *, void *const *rows, size_t wanted, int &flags, long long &ns,
                   long timeout_us) override {
        Lock lock(b.mutex);
        if (after(o.hang_after)) return time_out(lock, 3600000000L);
        const auto ready = [&] {
            return b.capturing && left && !b.awaited && (!b.sending || b.dropping || b.end() > b.now);
        };
        if (!b.changed.wait_for(lock, std::chrono::microseconds(timeout_us), ready))
            return SOAPY_SDR_TIMEOUT;
        if (after(o.mute_after)) return time_out(lock, timeout_us);

        const Stopwatch stopwatch{cpu_s};
        Ticks count = std::min(wanted, o.mtu);
        if (left > 0) count = std::min(count, left), left -= count;
        if (b.sending && !b.dropping && count > b.end() - b.now) {
            if (left >= 0) left += count - (b.end() - b.now);
            count = b.end() - b.now;
        }
        for (size_t i = 0; i < streamed[SOAPY_SDR_RX].size(); i++)
            receive(streamed[SOAPY_SDR_RX][i], count, static_cast<Sample *>(rows[i]));
        flags = stamps() ? SOAPY_SDR_HAS_TIME : 0, ns = stamps() ? to_ns(b.now) : 0;
        b.now += count, captured += count;
        b.changed.notify_all();
        if (captured > 12000 && !faulted && (b.every(o.overflow_every) || b.every(o.gap_every))) {
            faulted = true, b.now += 1 + b.random() % 300;
            if (b.every(o.overflow_every)) return SOAPY_SDR_OVERFLOW;
        }
        return count;
    }

private:
    static Sample clipped(Sample x) {
        return {std::clamp(x.real(), -1.f, 1.f), std::clamp(x.imag(), -1.f, 1.f)};
    }

    // Start a burst. Gives false if the write itself must report that it is late.
    bool begin(Ticks at, bool timed) {
        b.begin_burst(at);
        b.dropping = timed && (at < b.now || b.notice_ms < o.lead_ms || b.every(o.late_every));
        b.awaited = false;
        b.changed.notify_all();
        note("burst", b.dropping, channels[SOAPY_SDR_TX].at(streamed[SOAPY_SDR_TX][0]).gain_db);
        if (b.dropping && o.late == "write") return b.sending = false;
        if (b.dropping) reports.push_back(SOAPY_SDR_TIME_ERROR);
        else if (b.every(o.underflow_every)) reports.push_back(SOAPY_SDR_UNDERFLOW);
        return true;
    }

    // The ADC's samples of receiver `k`: the channel, noise, gain, DC, and 12 bits.
    void receive(size_t k, Ticks count, Sample *out) {
        const Channel &channel = channels[SOAPY_SDR_RX][k];
        std::fill(out, out + count, Sample());
        b.hear(k, b.now, count, out);
        const double db = channel.agc ? b.random() % 40 : channel.gain_db;
        const double step = clock == "internal" ? 2 * PI * o.offset_hz / rate : 0;
        auto gain = std::polar(std::pow(10, db / 20), channel.phase + step * b.now);
        const auto turn = std::polar(1.0, step);
        const bool hole = b.every(o.hole_every) || b.every(o.underflow_every);
        for (Ticks t = 0; t < count; t++, gain *= turn) {
            noise_state ^= noise_state << 13, noise_state ^= noise_state >> 17;
            noise_state ^= noise_state << 5;
            const Ticks place = b.now + t - b.start;
            const Sample signal = hole && place > 27000 && place < 27400 ? Sample() : out[t];
            const Sample y = clipped(Sample(gain) * (signal + noise[noise_state >> 16]) + 0.004f);
            out[t] = Sample(std::rint(y.real() * 2047), std::rint(y.imag() * 2047)) / 2047.f;
        }
    }
};

SoapySDR::KwargsList find(const Kwargs &args) {
    return args.count("driver") && args.at("driver") == "onebit_test" ? SoapySDR::KwargsList{args}
                                                                      : SoapySDR::KwargsList{};
}
SoapySDR::Device *make(const Kwargs &args) { return new TestDevice(args); }
const SoapySDR::Registry registry("onebit_test", find, make, SOAPY_SDR_ABI_VERSION);

}  // namespace
