// Package filler makes up the content that traces leave out. It is text that
// compresses about as well as source code, and of which no two streams are alike.
package filler

import (
	"hash/fnv"
	"math/rand/v2"
	"sync"
)

const (
	phraseCount = 1 << 12
	longest     = 32
	// pickBits of randomness choose each phrase.
	pickBits = 16
)

type phrase struct {
	text   [longest]byte
	length int
}

// A language is what all streams have in common.
type language struct {
	phrases [phraseCount]phrase
	// picks lists common phrases more often than rare ones.
	picks [1 << pickBits]uint16
}

var common = sync.OnceValue(func() *language {
	const letters, marks = "eeetttaaooiinnssrrlldcumfpgwybvkx_", "     \n\n\t,.();=*"
	random, l := rand.New(rand.NewPCG(1, 1)), new(language)
	for i := range l.phrases {
		p := &l.phrases[i]
		p.length = 3 + random.IntN(12)
		for j := range p.length {
			p.text[j] = letters[random.IntN(len(letters))]
		}
		p.text[p.length-1] = marks[random.IntN(len(marks))]
	}
	zipf := rand.NewZipf(random, 1.1, 4, phraseCount-1)
	for i := range l.picks {
		l.picks[i] = uint16(zipf.Uint64())
	}
	return l
})

// A Stream is endless. What it gives depends on its seed, its name and the sizes asked for.
type Stream struct{ random *rand.PCG }

// New starts a stream.
func New(seed uint64, name string) *Stream {
	h := fnv.New64a()
	_, _ = h.Write([]byte(name))
	return &Stream{rand.NewPCG(seed, h.Sum64())}
}

// Fill overwrites all of p.
func (s *Stream) Fill(p []byte) {
	l := common()
	// A few bytes of noise keep even small files apart.
	for bits, n := s.random.Uint64(), 0; n < 8 && len(p) > 0; bits, n, p = bits>>6, n+1, p[1:] {
		p[0] = '0' + byte(bits&63)
	}
	for len(p) > 0 {
		for bits, n := s.random.Uint64(), 0; n < 64/pickBits; bits, n = bits>>pickBits, n+1 {
			next := &l.phrases[l.picks[uint16(bits)]]
			if len(p) >= longest {
				// A copy of fixed length is several times faster.
				*(*[longest]byte)(p) = next.text
				p = p[next.length:]
			} else {
				p = p[copy(p, next.text[:next.length]):]
			}
		}
	}
}

// Read is Fill for io.Copy.
func (s *Stream) Read(p []byte) (int, error) {
	s.Fill(p)
	return len(p), nil
}
