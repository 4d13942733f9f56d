PKG_BUILD_DIR:=$(BUILD_DIR)/$(PKG_NAME)-$(PKG_VERSION)
fetched:=$(patsubst file://%,%,$(PKG_SOURCE_URL))/$(PKG_SOURCE)

define BuildPackage
$(1):
	echo "$(PKG_HASH)  $(fetched)" | sha256sum --check
	tar -xzf $(fetched) -C $(BUILD_DIR)
$(call Package/$(1)/install,$(BUILD_DIR)/root)
endef
