package scene

import "github.com/ulfra/ulfra/internal/daemon/config"

// Driver names the Linux driver that every radio of a scene behaves like. Each model follows that driver's source.
type Driver string

// The drivers.
const (
	// Hwsim gives every frame back with its fate, encrypts in software, and has one queue for all neighbours.
	Hwsim Driver = ""
	// Ath9k tells each frame's fate to mac80211, and gives back only a frame that asks for its status.
	Ath9k Driver = "ath9k"
	// MT7915 reports on frames that ask, and on one other in 250 ms for each neighbour. It counts retries as failures.
	MT7915 Driver = "mt7915"
	// Ath10k gives every frame back, without its QoS field and with its checksum unfinished.
	Ath10k Driver = "ath10k"
	// FullMAC reports nothing.
	FullMAC Driver = "fullmac"
	// Ethernet is a radio in a bridge at the end of a cable. The node sees only the cable.
	Ethernet Driver = "ethernet"
)

// Drivers are those of a radio in the node.
var Drivers = []Driver{Ath9k, MT7915, Ath10k, FullMAC, Hwsim}

func (d Driver) String() string {
	if d == Hwsim {
		return "hwsim"
	}
	return string(d)
}

// KernelName returns the name that the real driver gives itself.
func (d Driver) KernelName() string {
	return map[Driver]string{Hwsim: "mac80211_hwsim", Ath9k: "ath9k", MT7915: "mt7915e", Ath10k: "ath10k_pci", FullMAC: "brcmfmac"}[d]
}

// ParseDriver reads the name of one.
func ParseDriver(text string) (Driver, error) {
	driver, err := config.ParseChoice(text, Ath9k, MT7915, Ath10k, FullMAC, Ethernet, "hwsim")
	if driver == "hwsim" {
		return Hwsim, nil
	}
	return driver, err
}
