package merge

import (
	"maps"
	"testing"
)

func TestWorkOnAFileThatTheServerHasForgottenIsKeptAndNamed(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.desk.Shell("echo one >moved; echo two >edited")
	s.meet()
	s.desk.Shell("rm moved edited")
	s.desk.visit()
	s.server.Run("pin", "release", "main", "desk", "studio", "laptop")
	s.server.Run("gc", "--keep", "0")
	s.studio.Shell("mv moved kept; echo ben >edited")
	s.meet(s.studio)
	want := map[string]string{"kept.conflict-…": "one", "edited": "ben"}
	for _, h := range s.hosts() {
		if got := h.texts(""); !maps.Equal(got, want) {
			t.Errorf("%s has %q, want %q", h.Name, got, want)
		}
	}
	s.studio.Restart()
	wantWords(t, s.studio.Run("status"), "REJECTED", s.studio.Path("kept"))
	s.studio.Run(s.studio.keep("both", "kept")...)
	if left := s.studio.Status().Rejected; len(left) > 0 {
		t.Errorf("still rejected: %v", left)
	}
}
