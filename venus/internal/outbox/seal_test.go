package outbox

import (
	"maps"
	"testing"
)

func TestSealThatIsOnlyAMarkCoversAllUpToIt(t *testing.T) {
	s := seal{passed: map[uint64]bool{}}
	if err := s.decode([]byte{0, 0, 1, 0, 0, 0, 0, 7}); err != nil {
		t.Fatal(err)
	}
	if !s.covers(firstNumber+1) || !s.covers(firstNumber+7) || s.covers(firstNumber+8) {
		t.Errorf("the seal is %+v", s)
	}
}

func FuzzSeal(f *testing.F) {
	f.Add([]byte{0, 0, 1, 0, 0, 0, 0, 7})
	f.Add([]byte{0, 0, 1, 0, 0, 0, 1, 0, 2, 0x81, 1})
	f.Add([]byte{0, 0, 1, 0, 0, 0, 1, 0, 0x81})
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, value []byte) {
		first, again := seal{passed: map[uint64]bool{}}, seal{passed: map[uint64]bool{}}
		if first.decode(value) != nil {
			return
		}
		err := again.decode(first.encode())
		if err != nil || again.mark != first.mark || !maps.Equal(again.passed, first.passed) {
			t.Fatalf("%+v came back as %+v, %v", first, again, err)
		}
	})
}
