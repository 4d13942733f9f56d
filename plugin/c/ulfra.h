/* A client of ulfrad's plugin bus, in C99 with nothing but libc. Copy this file
 * and ulfra.c into your program. docs/reference/bus.md says what each message means.
 *
 * No call blocks or allocates. One thread must own a client.
 */
#ifndef ULFRA_H
#define ULFRA_H

#include <stddef.h>
#include <stdint.h>

#define ULFRA_VERSION 1
#define ULFRA_PASS_MARK 0x04000000 /* SO_MARK of packets that must never be held */
#define ULFRA_MAX_MESSAGE 4096
#define ULFRA_MAX_ADDRESSES 128
#define ULFRA_MAX_HOPS 4

enum ulfra_type {
	/* Orders */
	ULFRA_PURGE = 0x5503, ULFRA_LIFETIME, ULFRA_CLAIM, ULFRA_UNCLAIM, ULFRA_ALTERNATES,
	ULFRA_REDUNDANT, ULFRA_RELEASE, ULFRA_WATCH, ULFRA_RETURN, ULFRA_FEEDBACK, ULFRA_QUALITY,
	/* Events */
	ULFRA_STATE_BEGIN = 0x5581, ULFRA_STATE_END, ULFRA_LINK, ULFRA_NEED, ULFRA_USED,
	ULFRA_REFUSAL, ULFRA_PACKET, ULFRA_PURGE_QUEUE, ULFRA_UPLINK
};

enum ulfra_state { ULFRA_UP = 1, ULFRA_SUSPECT, ULFRA_DOWN, ULFRA_FORGOTTEN };

/* A flag's bit is the number of its attribute. */
enum ulfra_flag {
	ULFRA_TRANSIT = 1 << 9, ULFRA_ENDED = 1 << 10, ULFRA_MARGINAL = 1 << 12,
	ULFRA_PACKETS = 1 << 15, ULFRA_IDLE = 1 << 18, ULFRA_FAILED = 1 << 19, ULFRA_RIDE_OUT = 1 << 21,
	ULFRA_RECEDING = 1 << 24
};

struct ulfra_address {
	uint8_t size; /* 4 or 16; 0 for none */
	uint8_t bytes[16];
};

struct ulfra_hop {
	uint32_t interface;
	struct ulfra_address address;
};

/* An event or an order. What its type does not use is zero. A prefix is
 * addresses[0] and prefix_length. */
struct ulfra_message {
	enum ulfra_type type;
	enum ulfra_state state;
	uint32_t flags, interface, milliseconds, id, session;
	uint8_t has_mac, mac[6], prefix_length, entry_length;
	size_t address_count, hop_count;
	struct ulfra_address addresses[ULFRA_MAX_ADDRESSES], entry;
	struct ulfra_hop hops[ULFRA_MAX_HOPS];
	/* In an event, these last until the next ulfra_next. */
	const char *reason;
	const uint8_t *data;
	size_t data_size;
	uint32_t cost, flows, bitrate, frames, retries;
	int8_t signal;
};

struct ulfra {
	int fd;              /* poll it for reading */
	uint32_t daemon_uid; /* set it after ulfra_open, if ulfrad does not run as root */
	/* The rest is the client's own. */
	uint32_t daemon, session;
	int64_t next_hello;
	uint8_t buffer[ULFRA_MAX_MESSAGE];
};

/* Those that can fail return -1, and set errno. */

/* Opens the bus of this network namespace. ulfrad may start later, and restart. */
int ulfra_open(struct ulfra *bus);

/* Leaves the bus, which ends the client's claims. */
void ulfra_close(struct ulfra *bus);

/* Returns 1 with an event, or 0 if none waits. Call it until it returns 0,
 * whenever fd is readable or ulfra_timeout has passed. */
int ulfra_next(struct ulfra *bus, struct ulfra_message *event);

/* Returns the milliseconds until ulfra_next is due, to keep the client on the bus. */
int ulfra_timeout(const struct ulfra *bus);

/* Gives an order. It fails with ENOTCONN while there is no daemon. One that the
 * daemon will not carry out is answered by ULFRA_REFUSAL. */
int ulfra_send(struct ulfra *bus, const struct ulfra_message *order);

/* Reads one datagram, as ulfra_next does. It fails with EBADMSG. */
int ulfra_parse(const uint8_t *datagram, size_t size, struct ulfra_message *message);

#endif
