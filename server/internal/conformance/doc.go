// Package conformance is one suite of tests for both kinds of store: first as a
// kv.Shared, and then under a volume. It has no code of its own.
package conformance
