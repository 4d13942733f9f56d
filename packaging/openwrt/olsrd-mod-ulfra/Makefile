# The plugin reads olsrd's own tables, so it is compiled against the source of the olsrd that the same SDK builds.
# packaging/build puts the plugin's source into src/.
include $(TOPDIR)/rules.mk
include $(CURDIR)/../release.mk

PKG_NAME:=olsrd-mod-ulfra
PKG_VERSION:=$(ULFRA_VERSION)
PKG_RELEASE:=1
PKG_LICENSE:=Apache-2.0
PKG_BUILD_DEPENDS:=olsrd

include $(INCLUDE_DIR)/package.mk

define Package/olsrd-mod-ulfra
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Plugin by which ulfra tells olsrd of failed links
  DEPENDS:=+olsrd +ulfra
endef

define Build/Compile
	$(MAKE) -C $(PKG_BUILD_DIR)/olsrd CC="$(TARGET_CC)" CFLAGS="$(TARGET_CFLAGS)" LDFLAGS="$(TARGET_LDFLAGS)" \
		OLSRD_SOURCE="$$$$(dirname $(BUILD_DIR)/olsrd-[0-9]*/src)"
endef

define Package/olsrd-mod-ulfra/install
	$(INSTALL_DIR) $(1)/usr/lib
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/olsrd/olsrd_ulfra.so $(1)/usr/lib/
endef

$(eval $(call BuildPackage,olsrd-mod-ulfra))
