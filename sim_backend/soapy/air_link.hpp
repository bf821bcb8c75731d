// One connection to the simulated air. sim_backend/wire.py defines the format.
#pragma once

#include <sys/socket.h>
#include <sys/time.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <complex>
#include <cstdint>
#include <cstring>
#include <mutex>
#include <stdexcept>
#include <string>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "the air's format is little-endian");

using Sample = std::complex<float>;

enum class Op : uint32_t {
    Attach = 1, Tune, RxGain, TxGain, Now, Begin, Finish, Receive, Transmit, Hold, Rest = 12
};

struct AirReply {
    bool late;
    int64_t tick;
    double value;
    std::string payload;
};

class AirLink {
public:
    explicit AirLink(const std::string &path) {
        sockaddr_un address{};
        address.sun_family = AF_UNIX;
        if (path.size() >= sizeof address.sun_path)
            throw std::runtime_error("the path of the air's socket is too long");
        path.copy(address.sun_path, path.size());
        _socket = ::socket(AF_UNIX, SOCK_STREAM, 0);
        const timeval patience{120, 0};
        ::setsockopt(_socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        ::setsockopt(_socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
        if (::connect(_socket, reinterpret_cast<sockaddr *>(&address), sizeof address) != 0)
            fail("no simulated air answers at " + path);
    }

    AirLink(const AirLink &) = delete;
    ~AirLink() { close(); }

    void close() {
        const std::lock_guard lock(_turn);
        if (_socket >= 0) ::close(_socket);
        _socket = -1;
    }

    // Send one request and wait for its reply. Throws if the air refuses or has gone.
    AirReply call(Op op, int64_t tick = 0, int64_t count = 0, double value = 0,
                  const void *payload = nullptr, size_t size = 0) {
        const std::lock_guard lock(_turn);
        const RequestHead request{op, tick, count, value, uint32_t(size)};
        std::string message(reinterpret_cast<const char *>(&request), sizeof request);
        if (size) message.append(static_cast<const char *>(payload), size);
        move(message.data(), message.size(), true);

        ReplyHead head;
        move(reinterpret_cast<char *>(&head), sizeof head, false);
        AirReply reply{head.status == 1, head.tick, head.value, std::string(head.size, '\0')};
        move(reply.payload.data(), head.size, false);
        if (head.status > 1) throw std::runtime_error(reply.payload);
        return reply;
    }

private:
#pragma pack(push, 1)
    struct RequestHead { Op op; int64_t tick, count; double value; uint32_t size; };
    struct ReplyHead { uint32_t status; int64_t tick; double value; uint32_t size; };
#pragma pack(pop)

    void move(char *data, size_t size, bool out) {
        while (size) {
            const ssize_t done =
                out ? ::send(_socket, data, size, MSG_NOSIGNAL) : ::recv(_socket, data, size, 0);
            if (done < 0 && errno == EINTR) continue;
            if (done <= 0) fail("the simulated air has gone");
            data += done;
            size -= size_t(done);
        }
    }

    [[noreturn]] void fail(const std::string &why) {
        close();
        throw std::runtime_error(why);
    }

    std::recursive_mutex _turn;  // a continuous stream is read from a thread of its own
    int _socket = -1;
};
