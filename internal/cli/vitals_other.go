//go:build !linux

package cli

func reportVitals() {}
