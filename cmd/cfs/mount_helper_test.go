//go:build linux

package main

import (
	"strings"
	"testing"
)

func TestFstabOptionsBecomeFlagsOrAreRefused(t *testing.T) {
	for options, want := range map[string]string{
		"rw,noauto,_netdev,x-systemd.automount,suid,dev": "",
		"ro,allow_other,cache-size=2G,key=/a=b":          "--read-only --allow-other --cache-size=2G --key=/a=b",
		"key":                                            "needs a value",
		"noexec":                                         "add exec",
		"foreground":                                     "unknown option",
		"remount,ro":                                     "unknown option",
	} {
		flags, err := mountFlags(strings.Split(options, ","), false)
		if err != nil && (want == "" || !strings.Contains(err.Error(), want)) || err == nil && strings.Join(flags, " ") != want {
			t.Errorf("%s gives %q and %v, want %q", options, flags, err, want)
		}
	}
}
