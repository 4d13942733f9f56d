# Stands in for the rules of OpenWrt's SDK, as far as the feed uses them.
INCLUDE_DIR:=$(TOPDIR)
CP:=cp -fpR
LN:=ln -sf
INSTALL_DIR:=install -d
INSTALL_BIN:=install -m0755
