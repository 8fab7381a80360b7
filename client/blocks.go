package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodContent   socket.Method[string, content.Ref]   = "content"
	methodBlocks    socket.Method[string, []venus.Block] = "blocks"
	methodReadBlock socket.Method[venus.Block, []byte]   = "readblock"
	methodPathOf    socket.Method[uint64, string]        = "pathof"
)

func (d *daemon) registerBlocks(s *socket.Server) {
	methodContent.Handle(s, d.venus.Content)
	methodBlocks.Handle(s, d.venus.Blocks)
	methodReadBlock.Handle(s, d.venus.ReadBlock)
	methodPathOf.Handle(s, func(_ context.Context, inode uint64) (string, error) { return d.venus.PathOf(inode) })
}

// Content is venus.Venus.Content.
func (c *Control) Content(ctx context.Context, path string) (content.Ref, error) {
	return ask(ctx, c, methodContent, path)
}

// Blocks is venus.Venus.Blocks.
func (c *Control) Blocks(ctx context.Context, path string) ([]venus.Block, error) {
	return ask(ctx, c, methodBlocks, path)
}

// ReadBlock is venus.Venus.ReadBlock.
func (c *Control) ReadBlock(ctx context.Context, b venus.Block) ([]byte, error) {
	return ask(ctx, c, methodReadBlock, b)
}

// PathOf is venus.Venus.PathOf.
func (c *Control) PathOf(ctx context.Context, inode uint64) (string, error) {
	return ask(ctx, c, methodPathOf, inode)
}
