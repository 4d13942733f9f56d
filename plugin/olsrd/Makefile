# make OLSRD_SOURCE=DIR: DIR is the source of the very olsrd that will load the plugin.
OUT ?= .
CFLAGS ?= -O2 -Wall -Wextra
HEADERS = src lib lib/pud/nmealib/include lib/pud/wireformat/include

$(OUT)/olsrd_ulfra.so: olsrd_ulfra.c ../c/ulfra.c ../c/ulfra.h FORCE
	@test -f "$(OLSRD_SOURCE)/src/olsrd_plugin.h" || { echo "set OLSRD_SOURCE to the top of olsrd's source tree" >&2; exit 1; }
	$(CC) $(CPPFLAGS) $(CFLAGS) -DOLSR_PLUGIN $(patsubst %,-isystem "$(OLSRD_SOURCE)/%",$(HEADERS)) -I../c -fPIC -shared $(LDFLAGS) -o "$@" olsrd_ulfra.c ../c/ulfra.c

FORCE:
