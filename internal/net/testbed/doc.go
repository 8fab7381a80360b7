// Package testbed imitates slow and broken networks: a [Link] is a TCP proxy on
// loopback with a rate, a round trip, cuts and a count of its traffic.
package testbed
