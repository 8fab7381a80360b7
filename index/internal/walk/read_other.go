//go:build !linux

package walk

import "os"

func (l *listing) read(path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if !entry.Type().IsRegular() {
			l.addOther(entry.Name(), entry.Type())
		} else if info, err := entry.Info(); err == nil {
			l.files = append(l.files, File{entry.Name(), info.Size(), info.ModTime()})
		} else {
			l.skipped.Unreadable++
		}
	}
	return err
}
