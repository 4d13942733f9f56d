# Installs the released static program, so that an SDK needs no Go. packaging/build writes release.mk,
# which has the release's version, address and hashes, into the feed that it makes.
include $(TOPDIR)/rules.mk
include $(CURDIR)/../release.mk

ULFRA_ARCH:=$(ULFRA_ARCH_$(ARCH))

PKG_NAME:=ulfra
PKG_VERSION:=$(ULFRA_VERSION)
PKG_RELEASE:=1
PKG_SOURCE:=ulfra-router-$(PKG_VERSION)-$(ULFRA_ARCH).tar.gz
PKG_SOURCE_URL:=$(ULFRA_URL)
PKG_HASH:=$(ULFRA_HASH_$(ULFRA_ARCH))
PKG_LICENSE:=Apache-2.0
PKG_LICENSE_FILES:=LICENSE

include $(INCLUDE_DIR)/package.mk

# The program is stripped already.
RSTRIP:=:

define Package/ulfra
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Link-failure service for wireless meshes
  DEPENDS:=@(mips||mipsel||aarch64||x86_64||(arm_v7&&HAS_FPU))
endef

define Package/ulfra/description
  Learns of a failed link from the radio, tells the routing protocol,
  and salvages the packets caught in between.
endef

define Package/ulfra/conffiles
/etc/config/ulfra
endef

define Build/Compile
endef

define Package/ulfra/install
	$(INSTALL_DIR) $(1)/usr/sbin $(1)/usr/bin
	$(CP) ./files/* $(1)/
	chmod 600 $(1)/etc/config/ulfra
	$(INSTALL_BIN) $(PKG_BUILD_DIR)/ulfrad $(1)/usr/sbin/ulfrad
	$(LN) ../sbin/ulfrad $(1)/usr/bin/ulfractl
endef

$(eval $(call BuildPackage,ulfra))
