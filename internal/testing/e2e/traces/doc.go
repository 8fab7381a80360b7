// Package traces has only tests: of recording, replaying and hoarding traces,
// through real servers and mounts.
package traces
