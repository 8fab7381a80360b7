package va

import (
	"crypto/rand"
	"errors"
	"fmt"
)

// A Spec describes a new Virtual-A.
type Spec struct {
	// Device is the absolute path of the folder that gets it.
	Device string
	Hosts  []string
	// Size is the most that it may take, or zero for all the room that is free.
	Size int64
}

// Check says why no VA could be made so, if so.
func (s Spec) Check() error {
	_, err := s.Root()
	return err
}

// Root returns the first root of such a VA.
func (s Spec) Root() (Root, error) {
	root := Root{Size: s.Size}
	_, _ = rand.Read(root.Identity[:]) // never fails
	for _, name := range s.Hosts {
		if root.Host(name) != nil {
			return root, fmt.Errorf("the host %q is named twice", name)
		} else if err := root.AddHost(name); err != nil {
			return root, err
		}
	}
	if len(s.Hosts) == 0 {
		return root, errors.New("name the VA's hosts, as in --hosts office,home")
	} else if s.Size != 0 && s.Size < MinSize {
		return root, fmt.Errorf("a VA needs at least %d MiB; raise --size", MinSize>>20)
	}
	return root, nil
}
