// Package soak runs a server, mounts, peers, a device and a VA together while
// links are cut and processes killed. It holds only tests.
package soak
