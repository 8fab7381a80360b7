// Package sets has only tests: that git folders, databases and other sets of files
// stay whole when two hosts change them. They use real servers and mounts, and real
// git and sqlite3, whose own checks are the judge.
package sets
