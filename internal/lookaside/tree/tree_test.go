package tree

import (
	"errors"
	"os"
	"testing"
)

func TestFastAndPortableOpeningKeepToTheSameFiles(t *testing.T) {
	outside := t.TempDir()
	root := outside + "/device"
	err := errors.Join(os.Mkdir(root, 0o755), os.WriteFile(root+"/file", nil, 0o644), os.WriteFile(outside+"/secret", nil, 0o644),
		os.Symlink("file", root+"/inner"), os.Symlink("../secret", root+"/outer"), os.Symlink("loop", root+"/loop"))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]error{
		"file": nil, "inner": nil,
		"outer": errMissing, "../secret": errMissing, "loop": errMissing, ".": errMissing, "file/below": errMissing,
	} {
		for way, open := range map[string]func(string, string, int) (*os.File, error){"fast": openBeneath, "portable": openInRoot} {
			f, err := regular(open(root, name, openFlags))
			if !errors.Is(err, want) {
				t.Errorf("%s, %s: got %v, want %v", name, way, err, want)
			}
			_ = f.Close()
		}
	}
}
