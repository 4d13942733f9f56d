/* An olsrd plugin that expires a link as soon as ulfrad declares it down. */

#include <errno.h>
#include <string.h>

#include "defs.h"
#include "interfaces.h"
#include "link_set.h"
#include "log.h"
#include "olsr.h"
#include "olsr_spf.h"
#include "olsrd_plugin.h"
#include "scheduler.h"

#include "ulfra.h"

enum { INTERFACE_VERSION = 5, TICK_MS = 250, WATCH_MS = 60000, RENEW_MS = 2000 };

static struct ulfra bus = {.fd = -1};
static bool routes_are_stale;

static bool is_named(const struct link_entry *link, const struct ulfra_message *event)
{
	if (!link->inter || (uint32_t)link->inter->if_index != event->interface)
		return false;
	for (size_t i = 0; i < event->address_count; i++)
		if (event->addresses[i].size == olsr_cnf->ipsize && !memcmp(event->addresses[i].bytes, &link->neighbor_iface_addr, olsr_cnf->ipsize))
			return true;
	return false;
}

/* olsr_delete_link_entry_by_ip would take every link of the interface. */
static void expire(const struct ulfra_message *event)
{
	struct link_entry *link;
	OLSR_FOR_ALL_LINK_ENTRIES(link) {
		if (is_named(link, event)) {
			olsr_set_link_timer(link, 1);
			routes_are_stale = true;
		}
	}
	OLSR_FOR_ALL_LINK_ENTRIES_END(link);
}

/* olsrd skips a calculation that comes within a second of the last. */
static int recalculate(int neighbourhood, int topology __attribute__((unused)), int hna __attribute__((unused)))
{
	if (neighbourhood && routes_are_stale) {
		routes_are_stale = false;
		olsr_calculate_routing_table(true);
	}
	return 0;
}

/* A watched link that is down is probed, so its return is known by the time that olsrd uses it again. */
static void watch(void *context __attribute__((unused)))
{
	static struct ulfra_message order = {.type = ULFRA_WATCH, .milliseconds = WATCH_MS, .hop_count = 1};
	struct link_entry *link;
	OLSR_FOR_ALL_LINK_ENTRIES(link) {
		if (link->inter) {
			order.hops[0].interface = (uint32_t)link->inter->if_index;
			order.hops[0].address.size = (uint8_t)olsr_cnf->ipsize;
			memcpy(order.hops[0].address.bytes, &link->neighbor_iface_addr, olsr_cnf->ipsize);
			ulfra_send(&bus, &order); /* with no ulfrad, olsrd has its own timers */
		}
	}
	OLSR_FOR_ALL_LINK_ENTRIES_END(link);
}

static void serve(void *context __attribute__((unused)))
{
	static struct ulfra_message event;
	static bool refused;
	while (ulfra_next(&bus, &event) > 0) {
		if (event.type == ULFRA_LINK && event.state == ULFRA_DOWN && !(event.flags & ULFRA_RIDE_OUT)) {
			expire(&event);
		} else if (event.type == ULFRA_REFUSAL && !refused) {
			refused = true;
			olsr_syslog(OLSR_LOG_ERR, "ulfrad refused: %s", event.reason);
		} else if (event.type == ULFRA_STATE_END) {
			refused = false;
		}
	}
}

static void readable(int fd __attribute__((unused)), void *context, unsigned int flags __attribute__((unused))) { serve(context); }

int olsrd_plugin_interface_version(void) { return INTERFACE_VERSION; }

void olsrd_get_plugin_parameters(const struct olsrd_plugin_parameters **parameters, int *count)
{
	*parameters = NULL;
	*count = 0;
}

/* It never fails: olsrd would stop, and take the node off the mesh. */
int olsrd_plugin_init(void)
{
	if (ulfra_open(&bus) < 0) {
		olsr_syslog(OLSR_LOG_ERR, "cannot open ulfrad's bus: %s; links expire by their own timers", strerror(errno));
		return 1;
	}
	add_olsr_socket(bus.fd, NULL, readable, NULL, SP_IMM_READ);
	olsr_start_timer(TICK_MS, 0, OLSR_TIMER_PERIODIC, serve, NULL, NULL);
	olsr_start_timer(RENEW_MS, 0, OLSR_TIMER_PERIODIC, watch, NULL, NULL);
	register_pcf(recalculate);
	return 1;
}

__attribute__((destructor)) static void leave(void)
{
	if (bus.fd >= 0)
		ulfra_close(&bus);
}
