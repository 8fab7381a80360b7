package api

// VAStatus describes a Virtual-A: while it is away, as this host last saw it.
type VAStatus struct {
	Device    string `json:"device"`
	Connected bool   `json:"connected"`
	// Problem says why it is not connected, or what holds recording or replay up.
	Problem string `json:"problem,omitempty"`
	// WithServer says that the volume's home is a server.
	WithServer bool `json:"with_server"`
	// SameDisk says that it lies on the same disk as this host's cache, and so is no second copy.
	SameDisk bool `json:"same_disk"`

	// Size is the VA's limit. Used and Room are known only while it is connected.
	Size int64 `json:"size"`
	Used int64 `json:"used"`
	Room int64 `json:"room"`

	// Unrecorded is this host's work that the VA has yet to take.
	Unrecorded Amount `json:"unrecorded"`
	// Unshared is recorded work that neither the VA nor another host has now, though one needs it.
	Unshared Amount `json:"unshared"`
	// OneCopy is all that the loss of a single disk could take, each host's Unrecorded included.
	OneCopy Amount   `json:"one_copy"`
	Hosts   []VAHost `json:"hosts"`
}

// An Amount is some of a volume's work. Changes that were recorded together count as one.
type Amount struct {
	Changes int   `json:"changes"`
	Bytes   int64 `json:"bytes"`
}

// Plus adds two amounts.
func (a Amount) Plus(b Amount) Amount { return Amount{a.Changes + b.Changes, a.Bytes + b.Bytes} }

// A VAHost is one of the computers that a VA travels between.
type VAHost struct {
	Name string `json:"name"`
	// Here marks the host of this mount, and Joined one that has had the VA.
	Here   bool `json:"here"`
	Joined bool `json:"joined"`
	// Awaited says that a rebuild has yet to visit it.
	Awaited bool   `json:"awaited"`
	Needs   Amount `json:"needs"`
	// Unrecorded is its work that the VA had yet to take when it was last there.
	Unrecorded Amount `json:"unrecorded"`
}
