// Package stores tests collection, and servers that share PostgreSQL and S3,
// with real processes, mounts and services.
package stores
