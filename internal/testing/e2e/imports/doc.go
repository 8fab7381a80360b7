// Package imports tests cfs volume import, cfs serve --import and cfs volume
// export together, with real processes and beside work through mounts.
package imports
