/* Sends one order of each kind, prints two events, and then parses seeded noise. */
#define _DEFAULT_SOURCE
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "ulfra.h"

static struct ulfra bus;
static struct ulfra_message event;

static void await(enum ulfra_type type)
{
	for (int turn = 0; turn < 600; turn++) {
		struct pollfd readable = {bus.fd, POLLIN, 0};
		while (ulfra_next(&bus, &event) > 0)
			if (event.type == type)
				return;
		poll(&readable, 1, 100);
	}
	exit(1);
}

/* Each datagram ends at a page that cannot be read. */
static void parse_noise(void)
{
	size_t page = (size_t)sysconf(_SC_PAGESIZE), accepted = 0;
	uint8_t *pages = mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	mprotect(pages + page, page, PROT_NONE);
	srand(1);
	for (int round = 0; round < 300000; round++) {
		static const uint16_t sizes[] = {0, 1, 4, 6, 8, 16, 20, 3};
		uint8_t made[2048] = {0};
		uint32_t size = 16;
		uint16_t same = (uint16_t)(rand() % 24);
		for (int left = rand() % (round % 100 ? 6 : 200); left > 0 && size < 2000; left--) {
			uint16_t header[2] = {(uint16_t)(4 + (round % 100 ? sizes[rand() % 8] : 4)), round % 2 ? (uint16_t)(rand() % 40) : same};
			memcpy(made + size, header, 4);
			memset(made + size + 4, rand() % 2, header[0] - 4u);
			size += (header[0] + 3u) & ~3u;
		}
		if (rand() % 4 == 0)
			made[rand() % size] = (uint8_t)rand();
		size -= rand() % 4 ? 0 : (uint32_t)rand() % 8;
		memcpy(made, &size, 4);
		if (ulfra_parse(memcpy(pages + page - size, made, size), size, &event) == 0)
			accepted += strlen(event.reason) + event.data_size <= size;
	}
	puts(accepted > 1000 ? "noise survived" : "the noise was all refused");
}

int main(void)
{
	static const enum ulfra_type types[] = {
		ULFRA_PURGE, ULFRA_LIFETIME, ULFRA_CLAIM, ULFRA_ALTERNATES, ULFRA_REDUNDANT, ULFRA_RELEASE, ULFRA_WATCH, ULFRA_RETURN, ULFRA_FEEDBACK,
	};
	static struct ulfra_message order = {
		.flags = ULFRA_PACKETS | ULFRA_IDLE | ULFRA_FAILED, .interface = 3, .milliseconds = 1500, .id = 7,
		.has_mac = 1, .mac = {2, 0, 0, 0, 0, 2}, .prefix_length = 24, .entry_length = 16, .address_count = 1, .hop_count = 1,
		.addresses = {{4, {10, 0, 0, 0}}}, .entry = {4, {10, 9, 0, 0}}, .hops = {{3, {4, {10, 0, 0, 2}}}},
		.data = (const uint8_t *)"\1\2\3", .data_size = 3,
	};
	if (ulfra_open(&bus) < 0 || ulfra_send(&bus, &order) == 0)
		return 1;
	await(ULFRA_STATE_END);
	for (size_t i = 0; i < sizeof types / sizeof *types; i++) {
		order.type = types[i];
		if (ulfra_send(&bus, &order) < 0)
			return 1;
	}
	await(ULFRA_NEED);
	printf("need %d %s\n", event.addresses[0].bytes[3], event.flags == ULFRA_TRANSIT ? "transit" : "local");
	await(ULFRA_PACKET);
	printf("packet %u for %d on %u: %.*s\n", event.id, event.hops[0].address.bytes[3], event.hops[0].interface, (int)event.data_size, event.data);
	parse_noise();
	ulfra_close(&bus);
	return 0;
}
