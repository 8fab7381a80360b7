package judge

import (
	"fmt"
	"slices"
)

// Repair judges a repair by what its host shows afterwards, and notes what it did.
// One that is refused must change nothing.
func (j *Judge) Repair(h int, at, keep string, refusal error, shown Sight) error {
	before := j.hosts[h].Sight
	if refusal != nil {
		if listedAt(before, at) && keep == "both" {
			return fmt.Errorf("keeping both at %s was refused: %w", at, refusal)
		}
		return j.Expect(h, shown)
	}
	s := repairStep(at, before, shown.Tree)
	switch {
	case slices.ContainsFunc(shown.Conflicts, func(c Conflict) bool { return c.Path == at && !shown.Tree.isFolder(at) }):
		return fmt.Errorf("%s is still listed after its repair", at)
	case keep == "both" && len(s.took)+len(s.gave) > 0:
		return fmt.Errorf("keeping both at %s changed %v", at, slices.Concat(s.took, s.gave))
	}
	for _, data := range s.dropped {
		if !slices.Contains(s.sides, data) {
			return fmt.Errorf("the repair of %s dropped %.40q, which was no side of its conflict", at, data)
		} else if j.savedInConflict(data) {
			return fmt.Errorf("the repair of %s dropped %.40q, which was saved after the conflict arose", at, data)
		}
	}
	j.add(h, s)
	j.hosts[h].Sight = Sight{shown.Tree.clone(), shown.Conflicts}
	return nil
}

func listedAt(shown Sight, at string) bool {
	return slices.ContainsFunc(shown.Conflicts, func(c Conflict) bool { return c.Path == at || c.Copy == at })
}

// savedInConflict reports whether a host wrote some content to a file that it listed
// as in conflict, and no other host's work can have made a further conflict of that.
func (j *Judge) savedInConflict(data string) bool {
	return j.writes[data] == 1 && slices.ContainsFunc(j.steps, func(s *step) bool {
		return s.wrote == data && s.overConflict && !slices.ContainsFunc(j.steps, func(other *step) bool {
			return mayBeApart(s, other) || other.number > s.number && other.host != s.host && !other.repair
		})
	})
}
