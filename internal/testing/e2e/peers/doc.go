// Package peers has only tests: of web sources and of mounts that share their
// caches, through real servers and mounts.
package peers
