package defaults

import "testing"

func TestHoardRuleFollowsItsFolder(t *testing.T) {
	s := newSite(t)
	s.b.Shell("mkdir -p p/here q/there far/away/down; echo old | tee p/here/f q/there/f notes")
	s.b.Sync()
	s.a.Sync()
	s.a.Run("hoard", "add", s.a.Path("p/here"), s.a.Path("q/there"), s.a.Path("notes"))
	s.a.Shell("mv p moved")
	s.settle()
	// A save with a backup copy must not take the rule along.
	s.b.Shell("mv q/there far/away/down; mv notes notes~; echo new | tee moved/here/g far/away/down/there/g notes")
	s.b.Sync()
	s.a.Restart()
	s.a.Run("hoard", "walk")
	s.a.Run("disconnect")
	s.wantOutput(s.a, "cat moved/here/g far/away/down/there/g notes", "new new new")
	s.wantWords(s.a.Run("hoard", "list"), s.a.Path("moved/here"), s.a.Path("far/away/down/there"), s.a.Path("notes "))
	s.a.Run("hoard", "delete", s.a.Path("moved/here"))
}

func TestHoardRuleThatMatchesNothingIsReported(t *testing.T) {
	s := newSite(t)
	s.a.Shell("mkdir thesis")
	s.a.Run("hoard", "add", s.a.Path("thesis"))
	s.a.Shell("rmdir thesis")
	for _, command := range []string{"walk", "verify"} {
		s.wantFailure(s.a, []string{"hoard", command}, "do not exist", "thesis")
	}
	s.wantWords(s.a.Run("status"), "DO NOT EXIST")
	s.a.Shell("mkdir thesis")
	s.a.Run("hoard", "walk")
}
