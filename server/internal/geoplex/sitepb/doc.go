// Package sitepb holds what sites send each other and what they store, generated from the .proto files.
package sitepb

//go:generate protoc --go_out=paths=source_relative:. --go-grpc_out=paths=source_relative:. sites.proto stored.proto
