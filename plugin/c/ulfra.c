#ifndef _GNU_SOURCE
#define _GNU_SOURCE /* for struct ucred */
#endif

#include "ulfra.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#include <linux/netlink.h>

enum { HELLO = 0x5501, BYE, HELLO_GROUP = 21, KEEPALIVE_MS = 5000, SEARCH_MS = 250, HEADER = 16 };

enum attribute {
	VERSION = 1, SESSION, INTERFACE, MAC, ADDRESS, STATE, PREFIX_LENGTH, MILLISECONDS,
	REASON = 11, HOP = 13, ENTRY, ID = 16, DATA, COST = 23, SIGNAL = 25, BITRATE, FRAMES, RETRIES, FLOWS
};

enum { FLAGS = ULFRA_TRANSIT | ULFRA_ENDED | ULFRA_MARGINAL | ULFRA_PACKETS | ULFRA_IDLE | ULFRA_FAILED | ULFRA_RIDE_OUT | ULFRA_RECEDING };

/* A message that has outgrown its bytes has a larger size than they. */
struct writer {
	size_t size;
	uint8_t bytes[ULFRA_MAX_MESSAGE];
};

static int fail(int why)
{
	errno = why;
	return -1;
}

static int64_t now_ms(void)
{
	struct timespec now;
	clock_gettime(CLOCK_MONOTONIC, &now);
	return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static size_t padded(size_t size) { return (size + 3) & ~(size_t)3; }

static int read_number(uint32_t *to, const uint8_t *value, size_t size)
{
	if (size == sizeof *to)
		memcpy(to, value, size);
	return size == sizeof *to;
}

static int read_address(struct ulfra_address *to, const uint8_t *value, size_t size)
{
	if (size != 4 && size != 16)
		return 0;
	to->size = (uint8_t)size;
	memcpy(to->bytes, value, size);
	return 1;
}

static int read_attribute(struct ulfra_message *m, unsigned type, const uint8_t *value, size_t size)
{
	switch (type) {
	case SESSION:
		return read_number(&m->session, value, size);
	case INTERFACE:
		return read_number(&m->interface, value, size);
	case MILLISECONDS:
		return read_number(&m->milliseconds, value, size);
	case ID:
		return read_number(&m->id, value, size);
	case COST:
		return read_number(&m->cost, value, size);
	case FLOWS:
		return read_number(&m->flows, value, size);
	case MAC:
		if ((m->has_mac = size == sizeof m->mac))
			memcpy(m->mac, value, size);
		return m->has_mac;
	case ADDRESS:
		return m->address_count < ULFRA_MAX_ADDRESSES && read_address(&m->addresses[m->address_count++], value, size);
	case STATE:
		m->state = (enum ulfra_state)(size == 1 ? value[0] : 0);
		return size == 1;
	case REASON:
		m->reason = (const char *)value;
		return size > 0 && value[size - 1] == 0;
	case HOP:
		return size > 4 && m->hop_count < ULFRA_MAX_HOPS && read_number(&m->hops[m->hop_count].interface, value, 4) &&
		       read_address(&m->hops[m->hop_count++].address, value + 4, size - 4);
	case DATA:
		m->data = value;
		m->data_size = size;
		return 1;
	default:
		if (type < 32)
			m->flags |= (uint32_t)1 << type & FLAGS;
		return 1;
	}
}

int ulfra_parse(const uint8_t *datagram, size_t size, struct ulfra_message *message)
{
	struct nlmsghdr header;
	memset(message, 0, sizeof *message);
	message->reason = "";
	if (size < HEADER)
		return fail(EBADMSG);
	memcpy(&header, datagram, HEADER);
	if (header.nlmsg_len != size)
		return fail(EBADMSG);
	message->type = (enum ulfra_type)header.nlmsg_type;
	for (size_t at = HEADER; at + 4 <= size;) {
		struct nlattr a;
		memcpy(&a, datagram + at, 4);
		if (a.nla_len < 4 || a.nla_len > size - at || !read_attribute(message, a.nla_type & 0x3fffu, datagram + at + 4, a.nla_len - 4u))
			return fail(EBADMSG);
		at += padded(a.nla_len);
	}
	return 0;
}

/* An attribute's value comes in two parts, either of which may be empty. */
static void put2(struct writer *w, unsigned type, const void *first, size_t first_size, const void *second, size_t second_size)
{
	struct nlattr a = {(uint16_t)(4 + first_size + second_size), (uint16_t)type};
	size_t at = w->size;
	w->size += padded(4 + first_size + second_size);
	if (w->size > sizeof w->bytes)
		return;
	memcpy(w->bytes + at, &a, 4);
	memcpy(w->bytes + at + 4, first, first_size);
	memcpy(w->bytes + at + 4 + first_size, second, second_size);
}

static void put(struct writer *w, unsigned type, const void *value, size_t size) { put2(w, type, value, size, "", 0); }

static size_t address_size(const struct ulfra_address *a) { return a->size <= sizeof a->bytes ? a->size : 0; }

static int transmit(struct ulfra *bus, unsigned type, struct writer *w)
{
	struct nlmsghdr header = {.nlmsg_len = (uint32_t)w->size, .nlmsg_type = (uint16_t)type};
	struct sockaddr_nl to = {.nl_family = AF_NETLINK, .nl_pid = bus->daemon};
	if (type == HELLO) { /* to the group, so that a new daemon hears it too */
		to.nl_pid = 0;
		to.nl_groups = 1u << (HELLO_GROUP - 1);
	} else if (!bus->daemon) {
		return fail(ENOTCONN);
	}
	if (w->size > sizeof w->bytes)
		return fail(EMSGSIZE);
	memcpy(w->bytes, &header, HEADER);
	if (sendto(bus->fd, w->bytes, w->size, 0, (struct sockaddr *)&to, sizeof to) >= 0 || (errno == ECONNREFUSED && type == HELLO))
		return 0;
	if (errno != ECONNREFUSED)
		return -1;
	bus->daemon = 0;
	bus->next_hello = 0;
	return fail(ENOTCONN);
}

int ulfra_send(struct ulfra *bus, const struct ulfra_message *order)
{
	struct writer w = {HEADER, {0}};
	if (order->address_count > ULFRA_MAX_ADDRESSES || order->hop_count > ULFRA_MAX_HOPS || order->data_size > ULFRA_MAX_MESSAGE)
		return fail(EMSGSIZE);
	put(&w, INTERFACE, &order->interface, 4);
	put(&w, MILLISECONDS, &order->milliseconds, 4);
	put(&w, ID, &order->id, 4);
	put(&w, PREFIX_LENGTH, &order->prefix_length, 1);
	if (order->type == ULFRA_QUALITY) {
		put(&w, SIGNAL, &order->signal, 1);
		put(&w, BITRATE, &order->bitrate, 4);
		put(&w, FRAMES, &order->frames, 4);
		put(&w, RETRIES, &order->retries, 4);
	}
	if (order->has_mac)
		put(&w, MAC, order->mac, sizeof order->mac);
	for (size_t i = 0; i < order->address_count; i++)
		put(&w, ADDRESS, order->addresses[i].bytes, address_size(&order->addresses[i]));
	for (size_t i = 0; i < order->hop_count; i++)
		put2(&w, HOP, &order->hops[i].interface, 4, order->hops[i].address.bytes, address_size(&order->hops[i].address));
	if (order->entry.size)
		put2(&w, ENTRY, order->entry.bytes, address_size(&order->entry), &order->entry_length, 1);
	if (order->data_size)
		put(&w, DATA, order->data, order->data_size);
	for (unsigned flag = 0; flag < 32; flag++)
		if (order->flags & FLAGS & (uint32_t)1 << flag)
			put(&w, flag, "", 0);
	return transmit(bus, order->type, &w);
}

int ulfra_open(struct ulfra *bus)
{
	struct sockaddr_nl any = {.nl_family = AF_NETLINK};
	int on = 1, why;
	memset(bus, 0, sizeof *bus);
	bus->fd = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_USERSOCK);
	if (bus->fd < 0)
		return -1;
	if (setsockopt(bus->fd, SOL_SOCKET, SO_PASSCRED, &on, sizeof on) == 0 && bind(bus->fd, (struct sockaddr *)&any, sizeof any) == 0)
		return 0;
	why = errno;
	close(bus->fd);
	return fail(why);
}

void ulfra_close(struct ulfra *bus)
{
	struct writer w = {HEADER, {0}};
	transmit(bus, BYE, &w); /* a daemon that is not told finds out by itself */
	close(bus->fd);
	bus->fd = -1;
}

int ulfra_timeout(const struct ulfra *bus)
{
	int64_t left = bus->next_hello - now_ms();
	return left > 0 ? (int)left : 0;
}

static int hello(struct ulfra *bus)
{
	struct writer w = {HEADER, {0}};
	uint32_t version = ULFRA_VERSION;
	bus->next_hello = now_ms() + (bus->daemon ? KEEPALIVE_MS : SEARCH_MS);
	put(&w, VERSION, &version, 4);
	put(&w, SESSION, &bus->session, 4);
	return transmit(bus, HELLO, &w);
}

/* Any local user can send on this family, so the kernel's word on the sender decides. */
static int is_from_daemon_user(const struct ulfra *bus, const struct msghdr *m)
{
	const struct cmsghdr *c = CMSG_FIRSTHDR(m);
	struct ucred sender;
	if (!c || c->cmsg_level != SOL_SOCKET || c->cmsg_type != SCM_CREDENTIALS)
		return 0;
	memcpy(&sender, CMSG_DATA(c), sizeof sender);
	return sender.uid == 0 || sender.uid == bus->daemon_uid;
}

int ulfra_next(struct ulfra *bus, struct ulfra_message *event)
{
	if (ulfra_timeout(bus) == 0 && hello(bus) < 0)
		return -1;
	/* The bound keeps a flood from a stranger from holding up the caller. */
	for (int dropped = 0; dropped < 256; dropped++) {
		union {
			struct cmsghdr align;
			char bytes[CMSG_SPACE(sizeof(struct ucred))];
		} control;
		struct sockaddr_nl from;
		struct iovec part = {bus->buffer, sizeof bus->buffer};
		struct msghdr m = {
			.msg_name = &from, .msg_namelen = sizeof from, .msg_iov = &part, .msg_iovlen = 1,
			.msg_control = &control, .msg_controllen = sizeof control,
		};
		ssize_t size = recvmsg(bus->fd, &m, 0);
		if (size < 0 && errno != EINTR && errno != ENOBUFS)
			return errno == EAGAIN ? 0 : -1;
		if (size < 0 || !is_from_daemon_user(bus, &m) || ulfra_parse(bus->buffer, (size_t)size, event) < 0)
			continue;
		if (event->type == ULFRA_STATE_BEGIN) {
			bus->daemon = from.nl_pid;
			bus->session = event->session;
			bus->next_hello = now_ms() + KEEPALIVE_MS;
		}
		if (from.nl_pid == bus->daemon || event->type == ULFRA_REFUSAL)
			return 1;
	}
	return 0;
}
