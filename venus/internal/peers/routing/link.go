// Package routing decides whom a reader asks for blocks, and through whom,
// with no map of who has what. It is section 3.3 of "Segank: A Distributed
// Mobile Storage System" as pure functions of measured links.
package routing

import (
	"math"
	"time"
)

// An ID names a node.
type ID uint64

const (
	// Home is the server, which has every block and forwards nothing.
	Home ID = iota
	// Reader is the root of every tree.
	Reader
)

// A Link describes the way from one node to another that it asks.
type Link struct {
	RoundTrip time.Duration
	// Rate is in bytes a second, towards the one who asks. It is at least 1.
	Rate float64
}

// Here is the way from a node to itself.
var Here = Link{Rate: math.MaxUint32}

// Time is how long it takes to fetch that many bytes.
func (l Link) Time(bytes int64) time.Duration {
	return l.RoundTrip + time.Duration(float64(bytes)/l.Rate*float64(time.Second))
}

// Then returns the way over l and on over next.
func (l Link) Then(next Link) Link { return Link{l.RoundTrip + next.RoundTrip, min(l.Rate, next.Rate)} }

// A Graph has the link from each node to each that it can ask.
type Graph map[ID]map[ID]Link
