package venus

import (
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/va"
)

type (
	Status       = api.Status
	HoardStatus  = api.HoardStatus
	Space        = api.Space
	Miss         = api.Miss
	ConflictKind = api.ConflictKind
	Side         = api.Side
	Conflict     = api.Conflict
	Keep         = api.Keep
	Repairs      = api.Repairs
	Refusal      = api.Refusal
	Rejection    = api.Rejection
	Clash        = api.Clash
	Snapshot     = api.Snapshot
	Version      = api.Version
	VAStatus     = api.VAStatus
	Amount       = api.Amount
	VAHost       = api.VAHost
	Scope        = api.Scope
	HoardRule    = api.HoardRule
	HoardReport  = api.HoardReport
	Presence     = api.Presence
	CacheItem    = api.CacheItem
	Checkpoint   = api.Checkpoint
	Block        = api.Block
	Extent       = api.Extent
	Claim        = api.Claim
	Claimed      = api.Claimed
	Delivery     = api.Delivery
	Holding      = api.Holding
	Keeper       = api.Keeper
	FileVersion  = api.FileVersion
	Lack         = api.Lack
	Reversion    = api.Reversion
	Loss         = api.Loss
	VASpec       = va.Spec
)

const (
	BothChanged       = api.BothChanged
	ChangedAndDeleted = api.ChangedAndDeleted
	BothMoved         = api.BothMoved
	NotMoved          = api.NotMoved
	BothSet           = api.BothSet
	KeepMine          = api.KeepMine
	KeepTheirs        = api.KeepTheirs
	KeepBoth          = api.KeepBoth
	KeepCurrent       = api.KeepCurrent
	KeepOther         = api.KeepOther
	MinPriority       = api.MinPriority
	DefaultPriority   = api.DefaultPriority
	MaxPriority       = api.MaxPriority
	Itself            = api.Itself
	Children          = api.Children
	Descendants       = api.Descendants
	Cached            = api.Cached
	Partial           = api.Partial
	Missing           = api.Missing
	Pending           = api.Pending
)
