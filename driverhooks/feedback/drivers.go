package feedback

import "strings"

// monitorHarms has what a monitor interface does to each family of drivers, by the start of their names. It is read from their source.
var monitorHarms = []struct{ prefix, harm string }{
	{"ath9k", promiscuous}, {"mt76", promiscuous}, {"mt79", promiscuous},
	{"ath10k", firmware}, {"ath11k", firmware}, {"ath12k", firmware},
	{"morse", "it would stop the radio's reports, and perhaps its reception"},
	{"rtw_", "it would call every frame acknowledged"}, {"rtw88", "it would call every frame acknowledged"},
	{"brcmfmac", "it would show no sent frame"},
}

const (
	promiscuous = "it would turn the radio promiscuous, and show few frames or none"
	firmware    = "it would start another device in the firmware"
)

// MonitorHarm returns why auto makes no monitor interface on a driver, or nothing if it may.
func MonitorHarm(driver string) string {
	for _, m := range monitorHarms {
		if strings.HasPrefix(driver, m.prefix) {
			return "no monitor interface on " + driver + ": " + m.harm
		}
	}
	return ""
}
