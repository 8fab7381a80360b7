// Package merging has only tests: the judge's histories, played on real views, pending
// logs and homes, with no disks, networks or goroutines. So a seed fixes a whole run.
package merging
