//go:build !linux

package rig

import (
	"errors"
	"os"
)

func (n *Network) openTunnel(string) (*os.File, error) { return nil, errors.ErrUnsupported }
