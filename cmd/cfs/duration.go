package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const day = 24 * time.Hour

// A durationFlag is a length of time as people type it: 90s, 1h30m, 30d, 2w, 7 days.
type durationFlag time.Duration

var (
	longUnits      = regexp.MustCompile(`^([0-9]{1,5}(?:\.[0-9]+)?)(d|w)(?:ays?|eeks?)?(.*)$`)
	errBadDuration = errors.New("write a time such as 90s, 15m, 12h, 30d or 2w")
)

func (d *durationFlag) Type() string { return "duration" }

func (d *durationFlag) String() string {
	for _, unit := range []struct {
		length time.Duration
		name   string
	}{{day, "d"}, {time.Hour, "h"}, {time.Minute, "m"}} {
		if length := time.Duration(*d); length > 0 && length%unit.length == 0 {
			return fmt.Sprintf("%d%s", length/unit.length, unit.name)
		}
	}
	return time.Duration(*d).String()
}

func (d *durationFlag) Set(text string) error {
	text = strings.ToLower(strings.Join(strings.Fields(text), ""))
	if parts := longUnits.FindStringSubmatch(text); parts != nil {
		days, _ := strconv.ParseFloat(parts[1], 64) // the pattern has checked it
		if parts[2] == "w" {
			days *= 7
		}
		text = strconv.FormatFloat(24*days, 'f', -1, 64) + "h" + parts[3]
	}
	length, err := time.ParseDuration(text)
	if err != nil || length < 0 {
		return errBadDuration
	}
	*d = durationFlag(length)
	return nil
}

// durationIn reads an environment variable with which tests shorten a timeout. Zero leaves the default.
func durationIn(variable string) time.Duration {
	var d durationFlag
	_ = d.Set(os.Getenv(variable)) // leaves zero if it is unset
	return time.Duration(d)
}
