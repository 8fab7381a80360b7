package sets

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
)

// A user works with one set on one host.
type user struct {
	*host
	*ledger
	random *rand.Rand
	// set is its path in the mount.
	set   string
	habit []action
	// open is a connection that lasts over many actions, or nil.
	open *connection
}

// An action is given a word that no other has, with which to name what it makes.
type action struct {
	name   string
	weight int
	do     func(u *user, word string) error
}

// habits says what is done with each set. The first action commits something.
var habits = map[string][]action{
	"work/repo": {
		{"commit", 8, (*user).commit},
		{"status", 4, script(`touch first; git status --short`)},
		{"add", 2, script(`echo $word > $word; git add $word`)},
		{"branch", 2, script(`git branch $word`)},
		{"switch", 1, script(`git switch -qc $word`)},
		{"stash", 2, (*user).stash},
		{"pack-refs", 2, script(`git pack-refs --all`)},
		{"gc", 1, script(`git gc -q`)},
	},
	"work/bare.git": {
		{"push", 8, (*user).push},
		{"pack-refs", 1, script(`git pack-refs --all`)},
		{"gc", 1, script(`git gc -q`)},
	},
	"work/journal.db": databaseHabit,
	"work/wal.db":     databaseHabit,
}

var databaseHabit = []action{
	{"insert once", 5, (*user).insertOnce},
	{"insert", 8, (*user).insert},
	{"select once", 4, func(u *user, _ string) error { return u.runOnce(query) }},
	{"select read-only", 1, func(u *user, _ string) error { return u.runOnce(query, "-readonly") }},
	{"select", 2, func(u *user, _ string) error { return u.run(query) }},
	{"checkpoint", 2, (*user).checkpoint},
	{"close", 3, func(u *user, _ string) error { u.hangUp((*connection).close); return nil }},
	{"die", 1, func(u *user, _ string) error { u.hangUp((*connection).kill); return nil }},
	{"die in a transaction", 1, abandon((*connection).kill)},
	{"roll back", 1, abandon((*connection).close)},
}

const query = "SELECT count(*), sum(length(body)) FROM rows;"

// firstState makes the sets.
const firstState = `mkdir work; cd work
	git init -q repo; (cd repo; echo first > first; git add first; git commit -qm first)
	git clone -q --bare --no-hardlinks repo bare.git
	sqlite3 journal.db '` + schema + `'
	sqlite3 wal.db 'PRAGMA journal_mode = WAL; ` + schema + `'`

func script(text string) func(*user, string) error {
	return func(u *user, word string) error {
		_, err := u.try(u.Path(u.set), "word="+word+"; "+text)
		return err
	}
}

func (u *user) commit(word string) error {
	return u.record("commits", word, 1, script(`echo $word > $word; git add $word; git commit -qm $word`)(u, word))
}

func (u *user) stash(word string) error {
	out, err := u.try(u.Path(u.set), fmt.Sprintf(`echo %s > %[1]s; git add %[1]s; git stash push -m %[1]s`, word))
	if err == nil && !strings.Contains(out, "Saved") {
		// The other host's index has come in between.
		err = errors.New(out)
	}
	return u.record("commits", word, 1, err)
}

// push goes from a clone outside the mount, to the branch that both hosts share or to a new one, loose or as a pack.
func (u *user) push(word string) error {
	branch := []string{"main", "main", word}[u.random.IntN(3)]
	_, err := u.try(filepath.Join(u.Home, "clone"), fmt.Sprintf(`git fetch -q; git reset -q --hard origin/main
		echo %s > %[1]s; git add %[1]s; git commit -qm %[1]s
		git push -q --receive-pack='git -c receive.unpackLimit=%d receive-pack' origin HEAD:refs/heads/%s`,
		word, 1+100*u.random.IntN(2), branch))
	return u.record("commits", word, 1, err)
}

// batchSize is now and then more than a connection's cache holds.
func (u *user) batchSize() int {
	if u.random.IntN(5) == 0 {
		return 100 + u.random.IntN(300)
	}
	return 1 + u.random.IntN(5)
}

func (u *user) insertOnce(word string) error {
	size := u.batchSize()
	return u.record("rows", word, size, u.runOnce(transaction(word, size)))
}

func (u *user) insert(word string) error {
	size := u.batchSize()
	return u.record("rows", word, size, u.run(transaction(word, size)))
}

func (u *user) checkpoint(string) error {
	return u.run("PRAGMA wal_checkpoint(" + []string{"PASSIVE", "RESTART", "TRUNCATE"}[u.random.IntN(3)] + ");")
}

// abandon ends a program in the midst of a transaction that has spilled.
func abandon(end func(*connection)) func(*user, string) error {
	return func(u *user, word string) error {
		u.forbid(word)
		defer u.hangUp(end)
		return u.run("BEGIN IMMEDIATE; " + insert(word, 150))
	}
}

func (u *user) runOnce(statements string, flags ...string) error {
	_, err := u.once(u.set, statements, flags...)
	return err
}

// run uses the lasting connection. After an error, that is as likely to be used again as to be closed.
func (u *user) run(statements string) (err error) {
	if u.open == nil {
		if u.open, err = u.connect(u.set); err != nil {
			return err
		}
	}
	if _, err = u.open.do(statements); err != nil {
		_, _ = u.open.do("ROLLBACK;")
		if u.random.IntN(2) == 0 {
			u.hangUp((*connection).close)
		}
	}
	return err
}

func (u *user) hangUp(end func(*connection)) {
	end(u.open)
	u.open = nil
}

func (u *user) choose() action {
	var choices []action
	for _, a := range u.habit {
		for range a.weight {
			choices = append(choices, a)
		}
	}
	return choices[u.random.IntN(len(choices))]
}
