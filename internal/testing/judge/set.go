package judge

// maxSteps is the most that one history can have.
const maxSteps = 1024

// A set has steps by their numbers.
type set [maxSteps / 64]uint64

func (s *set) has(i int) bool { return s[i/64]>>(i%64)&1 != 0 }
func (s *set) add(i int)      { s[i/64] |= 1 << (i % 64) }

func (s set) with(other set) set {
	for i := range s {
		s[i] |= other[i]
	}
	return s
}

func (s set) without(other set) set {
	for i := range s {
		s[i] &^= other[i]
	}
	return s
}

// Knowledge is the steps that have reached a host, a server or a device.
// Its zero value has none.
type Knowledge struct {
	// perhaps also has those of which there is no telling, as after a cut in the middle of an upload.
	surely, perhaps set
}

// With returns what is known to one who knows both.
func (k Knowledge) With(other Knowledge) Knowledge {
	return Knowledge{k.surely.with(other.surely), k.perhaps.with(other.perhaps)}
}

// Perhaps returns the same steps, any of which may be missing.
func (k Knowledge) Perhaps() Knowledge { return Knowledge{perhaps: k.perhaps} }

// Covers reports whether other can have nothing new for one who knows k.
func (k Knowledge) Covers(other Knowledge) bool { return other.perhaps.without(k.surely) == set{} }

func (k Knowledge) exact() bool { return k.surely == k.perhaps }
