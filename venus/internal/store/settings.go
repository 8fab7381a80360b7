package store

import (
	"fmt"

	"github.com/caravanfs/caravanfs/venus/internal/table"
)

func settingKey(name string) []byte { return append(table.Key(table.Settings), name...) }

// Setting returns one that the cache remembers. One that cannot be read is as good as none.
func (s *Store) Setting(name string) []byte {
	value, _ := s.Get(settingKey(name))
	return value
}

// SetSetting remembers one.
func (s *Store) SetSetting(name string, value []byte) error { return s.Set(settingKey(name), value) }

// Flag is Setting for a yes or a no.
func (s *Store) Flag(name string) bool { return string(s.Setting(name)) == "true" }

// SetFlag is SetSetting for a yes or a no.
func (s *Store) SetFlag(name string, value bool) error {
	return s.SetSetting(name, fmt.Append(nil, value))
}
