package importer

// mostNamed is how many deletions, and how many skipped items, a Result names.
const mostNamed = 100

// Stats count what an import has done so far.
type Stats struct {
	// Seen counts the source's files, folders and links.
	Seen int64
	// Bytes counts those read from new and changed files.
	Bytes int64
	// Changes counts the operations committed.
	Changes int64
	// Deleted counts those of them that remove a name which has gone from the source.
	Deleted int64
	// Skipped counts what could not be read, and the folders whose disks seem to be missing.
	Skipped int64
}

// A Result is what an import has done, also if it then failed.
type Result struct {
	Stats
	// DeletedPaths are the first of the deletions, from the top of the source.
	DeletedPaths []string
	// Skips name the first of the skipped items, and say why.
	Skips []error
	// Stranger says that the path held another folder when it was last imported.
	Stranger bool
}

func (r *Result) skip(why error) {
	r.Skipped++
	if len(r.Skips) < mostNamed {
		r.Skips = append(r.Skips, why)
	}
}

func (r *Result) delete(path string) {
	r.Deleted++
	if len(r.DeletedPaths) < mostNamed {
		r.DeletedPaths = append(r.DeletedPaths, path)
	}
}
