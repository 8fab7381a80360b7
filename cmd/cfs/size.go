package main

import (
	"errors"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// A sizeFlag is a number of bytes as people type it: 10G, 10GB, 10 GiB, 1.5g.
type sizeFlag int64

func (s *sizeFlag) Type() string   { return "size" }
func (s *sizeFlag) String() string { return humanize.IBytes(uint64(*s)) }

func (s *sizeFlag) Set(text string) error {
	bytes, err := humanize.ParseBytes(strings.TrimSpace(text))
	// The library drops commas, and so would read 1,5G as 15G.
	if err != nil || strings.Contains(text, ",") || bytes == 0 || bytes > math.MaxInt64/2 {
		return errors.New("write a size such as 500M, 1.5G or 10GiB")
	}
	*s = sizeFlag(bytes)
	return nil
}
