//go:build !linux

package index

import bolt "go.etcd.io/bbolt"

func releasePages(*bolt.DB, uint64) {}
