// Package rig runs CaravanFS as its users do, on one Linux machine: a [Cluster]
// starts servers and mounts as real processes, with shaped links between them.
// Everything listens on loopback only.
//
// The demo and the benchmarks use it directly. Tests use package cfstest, which
// turns its errors into failures.
package rig
