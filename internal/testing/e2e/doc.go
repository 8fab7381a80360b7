// Package e2e holds the tests that use CaravanFS as people do: through the cfs
// command, with servers and mounts as real processes. It has no other code.
//
// CARAVANFS_KILLS sets how many times the crash test kills a daemon or a server.
package e2e
