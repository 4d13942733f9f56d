# A feed that builds this checkout. In an OpenWrt SDK with the packages feed:
#   echo "src-link ulfra /path/to/ulfra/packaging/openwrt" >>feeds.conf
#   scripts/feeds update -a && scripts/feeds install ulfra && make package/ulfra/compile
include $(TOPDIR)/rules.mk

PKG_NAME:=ulfra
ULFRA_SOURCE:=$(abspath $(realpath $(CURDIR))/../../..)
PKG_VERSION:=$(shell $(ULFRA_SOURCE)/packaging/version)
PKG_RELEASE:=1
PKG_LICENSE:=Apache-2.0
PKG_LICENSE_FILES:=LICENSE
PKG_BUILD_DEPENDS:=golang/host
PKG_BUILD_FLAGS:=no-mips16

GO_PKG:=github.com/ulfra/ulfra
GO_PKG_BUILD_PKG:=$(GO_PKG)/packaging/both
GO_PKG_GCFLAGS:=$(if $(filter mips%,$(ARCH)),all=-l)
GO_PKG_TAGS:=urfave_cli_no_docs
GO_PKG_INSTALL_EXTRA:=internal/linux/bpf/txhook/hook.o
GO_PKG_LDFLAGS_X:=$(GO_PKG)/internal/base/command.version=$(PKG_VERSION)

include $(INCLUDE_DIR)/package.mk
include $(TOPDIR)/feeds/packages/lang/golang/golang-package.mk

define Package/ulfra
  SECTION:=net
  CATEGORY:=Network
  SUBMENU:=Routing and Redirection
  TITLE:=Link-failure service for wireless meshes
  DEPENDS:=$(GO_ARCH_DEPENDS) +kmod-nft-queue
endef

define Package/ulfra/description
  Learns of a failed link from the radio, tells the routing protocol,
  and salvages the packets caught in between.
endef

define Package/ulfra/conffiles
/etc/config/ulfra
/etc/ulfra/
endef

define Build/Prepare
	git -C $(ULFRA_SOURCE) archive HEAD | $(TAR) -x -C $(PKG_BUILD_DIR)
endef

define Package/ulfra/install
	$(INSTALL_DIR) $(1)/usr/sbin $(1)/usr/bin $(1)/etc/config $(1)/etc/init.d
	$(INSTALL_BIN) $(GO_PKG_BUILD_BIN_DIR)/both $(1)/usr/sbin/ulfrad
	$(LN) ../sbin/ulfrad $(1)/usr/bin/ulfractl
	$(INSTALL_CONF) ./files/ulfra.config $(1)/etc/config/ulfra
	$(INSTALL_BIN) ./files/ulfra.init $(1)/etc/init.d/ulfra
endef

$(eval $(call GoBinPackage,ulfra))
$(eval $(call BuildPackage,ulfra))
