// Package devices has only tests: of lookaside sources, delta bases and
// cfs carry, through real servers, mounts and media.
package devices
