package api

import "fmt"

// A Transfer is one change on its way to the server, or one file on its way here.
type Transfer struct {
	Path string `json:"path"`
	// Bytes is an upload's new content, or the size of a download's file.
	Bytes     int64 `json:"bytes"`
	SentBytes int64 `json:"sent_bytes"`
	// SecondsLeft includes the transfers before this one. It is zero if there is no telling.
	SecondsLeft float64 `json:"seconds_left"`
	// Waiting says why it is not moving, if it is not.
	Waiting string `json:"waiting,omitempty"`
}

// A Flow sums up the transfers in one direction, listed or not.
type Flow struct {
	Count     int   `json:"count"`
	BytesLeft int64 `json:"bytes_left"`
	// Rate is in bytes a second. It and SecondsLeft are zero while nothing moves.
	Rate        int64   `json:"rate"`
	SecondsLeft float64 `json:"seconds_left"`
}

// Transfers describes a mount's queues.
type Transfers struct {
	// Uploads and Downloads have the front of each queue.
	Uploads   []Transfer `json:"uploads"`
	Downloads []Transfer `json:"downloads"`
	Up        Flow       `json:"up"`
	Down      Flow       `json:"down"`
	// Golden is content that is yet to follow names which the server has.
	Golden Holding `json:"golden"`
	Paused bool    `json:"paused"`
	Limits Limits  `json:"limits"`
}

// Limits cap the traffic with the server, in bytes a second. Zero is no limit.
type Limits struct {
	Up   int64 `json:"up"`
	Down int64 `json:"down"`
}

// LeastLimit is the lowest rate at which a connection can still be made in good time.
const LeastLimit = 2000

// CheckLimit says why a rate cannot be a limit, if so.
func CheckLimit(perSecond int64) error {
	if perSecond != 0 && perSecond < LeastLimit {
		return fmt.Errorf("the lowest limit is %dkB/s; cfs transfers pause stops transfers", LeastLimit/1000)
	}
	return nil
}

// A LimitChange sets those limits for which it says so.
type LimitChange struct {
	Limits
	SetUp, SetDown bool
}
