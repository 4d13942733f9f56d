# Makes a machine of a node, in which a guide's commands can run as they are written. It runs in namespaces of its own, for
# mounts and processes, where the system's directories are overlays. $1 is its directory, whose run/ is ulfrad's.
set -eu
here=$PWD/testdata home=$1
mount -t tmpfs overlays "$home/overlays"
for directory in etc usr var; do
	mkdir "$home/overlays/$directory"{,.work}
	mount -t overlay "$directory" -o "lowerdir=/$directory,upperdir=$home/overlays/$directory,workdir=$home/overlays/$directory.work" "/$directory"
done
mount -t tmpfs run /run
mkdir /run/ulfra
mount --bind "$home/run" /run/ulfra
cd "$home"

sudo() { "$@"; }
apt() { nice -n 19 dpkg --no-triggers --install "$2"; } # man-db's trigger would index every page of this machine

# It stands in for systemd, by the lines of the deb's unit.
systemctl() {
	unit() { sed -n "s/^$1=//p" /lib/systemd/system/ulfra.service; }
	case $* in
	"enable --now ulfra")
		$(unit ExecStart) &
		until ulfractl status >/dev/null 2>&1; do kill -0 $! && sleep 0.1; done
		;;
	"reload ulfra") $(unit ExecReload) ;;
	*) false ;;
	esac
}

# Only the node hall answers, and it is this machine.
cat >/usr/local/bin/ssh <<'END'
#!/bin/sh
shift $(($# - 2))
[ "$1" = root@hall ] || { echo "ssh: connect to host $1: No route to host" >&2; exit 255; }
exec sh -c "$2"
END
chmod +x /usr/local/bin/ssh
PATH=/usr/local/bin:$PATH

# These stand in for OpenWrt, as far as the packages' scripts use it.
echo "exec bash '$here/openwrt.sh' \"\$@\"" >/etc/rc.common
echo 'default_postinst() { /etc/init.d/ulfra start; }' >/lib/functions.sh
mkdir -p /lib/functions
echo 'network_get_device() { [ "$2" = mesh ] && printf -v "$1" phy1-mesh0; }; network_get_physdev() { false; }' >/lib/functions/network.sh
service() { "/etc/init.d/$1" "$2"; }
opkg() {
	tar -xzOf "$2" ./data.tar.gz | tar -xz --keep-directory-symlink -C /
	tar -xzOf "$2" ./control.tar.gz | tar -xzO ./postinst | sh
}
apk() { command apk --initdb "$@"; }
uci() {
	local option=${2#ulfra.main.}
	case $1 in
	delete) grep -q "^.option $option " /etc/config/ulfra && sed -i "/^.option $option /d" /etc/config/ulfra ;;
	set) echo "option ${option%%=*} '${option#*=}'" >>/etc/config/ulfra ;;
	*) [ "$*" = "commit ulfra" ] ;;
	esac
}
set -x
