package hwsim

import (
	_ "embed" // for the module's source

	"github.com/ulfra/ulfra/internal/lab/guest"
	"github.com/ulfra/ulfra/internal/lab/scene"
)

//go:embed module/driver.c
var driverSource []byte

// Shim returns the module that makes hwsim behave as a driver does, or nil for hwsim itself.
func Shim(driver scene.Driver) *guest.Shim {
	if driver == scene.Hwsim {
		return nil
	}
	return &guest.Shim{
		Source: driverSource, Parameters: "like=" + driver.KernelName(), Caller: "mac80211_hwsim",
		Calls: [][2]string{
			{"ieee80211_alloc_hw_nm", "lab_alloc_hw"}, {"ieee80211_register_hw", "lab_register_hw"},
			{"ieee80211_rx_irqsafe", "lab_rx"}, {"ieee80211_tx_status_irqsafe", "lab_tx_status"},
		},
	}
}
