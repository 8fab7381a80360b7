package server

import (
	health "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A rule says who may make a call, and what it may cost. Every call needs a key that works.
type rule struct {
	// right is needed on the volume that the first request names.
	right access.Right
	// volumeOptional lets a request name none.
	volumeOptional bool
	// ofServer is for the server's administrators alone.
	ofServer bool
	// standing calls last, and mostly wait for news. Each reply ends their turn, so the first must come at once.
	standing bool
	// bulk lets a request be as large as any message.
	bulk bool
	// foreign calls are not of this protocol, so their clients name no rules.
	foreign bool
}

// rules has every call that is served. One that is missing here is denied.
var rules = map[string]rule{
	pb.Volumes_Hello_FullMethodName:                {right: access.MayList, volumeOptional: true},
	pb.Volumes_GetAttr_FullMethodName:              {right: access.MayList},
	pb.Volumes_GetAttrPlusSHA_FullMethodName:       {right: access.MayList},
	pb.Volumes_ValidateAttrs_FullMethodName:        {right: access.MayList, bulk: true},
	pb.Volumes_ValidateAttrsPlusSHA_FullMethodName: {right: access.MayList, bulk: true},
	pb.Volumes_List_FullMethodName:                 {right: access.MayList, bulk: true},
	pb.Volumes_Conflicts_FullMethodName:            {right: access.MayList},
	pb.Volumes_Ordered_FullMethodName:              {right: access.MayList, bulk: true},
	pb.Volumes_Follow_FullMethodName:               {right: access.MayList, standing: true},
	// A history tells which versions are the same.
	pb.Volumes_History_FullMethodName: {right: access.MayRead},
	pb.Volumes_Fetch_FullMethodName:   {right: access.MayRead, bulk: true},
	pb.Volumes_Missing_FullMethodName: {right: access.MayRead, bulk: true},
	pb.Volumes_Store_FullMethodName:   {right: access.MayWrite, bulk: true},
	pb.Volumes_Commit_FullMethodName:  {right: access.MayWrite, bulk: true},
	pb.Volumes_Restore_FullMethodName: {right: access.MayWrite},

	pb.Introductions_Join_FullMethodName:  {right: access.MayRead, standing: true},
	pb.Introductions_Probe_FullMethodName: {},

	pb.Keepers_Watch_FullMethodName:       {right: access.MayRead, standing: true},
	pb.Keepers_ListKeepers_FullMethodName: {right: access.MayRead},
	pb.Keepers_Locate_FullMethodName:      {right: access.MayRead, bulk: true},
	pb.Keepers_ListContent_FullMethodName: {right: access.MayRead},
	pb.Keepers_CommitKept_FullMethodName:  {right: access.MayWrite, bulk: true},
	pb.Keepers_Keep_FullMethodName:        {right: access.MayWrite, bulk: true},
	pb.Keepers_Release_FullMethodName:     {right: access.MayWrite, bulk: true},
	pb.Keepers_Recall_FullMethodName:      {right: access.MayWrite},
	pb.Keepers_Supplying_FullMethodName:   {right: access.MayWrite},
	pb.Keepers_GiveUp_FullMethodName:      {right: access.MayWrite},
	pb.Keepers_SetPolicy_FullMethodName:   {right: access.MayAdminister},

	pb.Keepers_ListPromises_FullMethodName: {right: access.MayRead},
	pb.Keepers_ListUses_FullMethodName:     {right: access.MayRead},
	pb.Keepers_Inquire_FullMethodName:      {right: access.MayWrite, bulk: true},

	pb.Accounts_ListVolumes_FullMethodName: {},
	// Only administrators may name another user.
	pb.Accounts_RotateKey_FullMethodName:    {},
	pb.Accounts_SetRight_FullMethodName:     {right: access.MayAdminister},
	pb.Accounts_ListRights_FullMethodName:   {right: access.MayAdminister},
	pb.Accounts_AddUser_FullMethodName:      {ofServer: true},
	pb.Accounts_ListUsers_FullMethodName:    {ofServer: true},
	pb.Accounts_RevokeUser_FullMethodName:   {ofServer: true},
	pb.Accounts_ResumeUsers_FullMethodName:  {ofServer: true, bulk: true},
	pb.Accounts_CreateVolume_FullMethodName: {ofServer: true},
	pb.Accounts_SetQuota_FullMethodName:     {ofServer: true},
	pb.Accounts_DeleteVolume_FullMethodName: {ofServer: true},

	pb.Upkeep_Schedules_FullMethodName: {right: access.MayList},
	pb.Upkeep_Schedule_FullMethodName:  {right: access.MayAdminister},
	pb.Upkeep_Check_FullMethodName:     {ofServer: true, bulk: true},
	pb.Upkeep_Backup_FullMethodName:    {ofServer: true, bulk: true},

	pb.Retention_Pin_FullMethodName:         {right: access.MayRead},
	pb.Retention_ListPins_FullMethodName:    {right: access.MayAdminister},
	pb.Retention_ReleasePins_FullMethodName: {right: access.MayAdminister},
	pb.Retention_Collect_FullMethodName:     {ofServer: true},

	pb.Imports_ListSources_FullMethodName: {right: access.MayWrite},
	pb.Imports_ReadNotes_FullMethodName:   {right: access.MayWrite},
	pb.Imports_WriteNotes_FullMethodName:  {right: access.MayWrite, bulk: true},
	pb.Imports_DropSource_FullMethodName:  {right: access.MayWrite},

	pb.Geoplex_GeoplexStatus_FullMethodName: {ofServer: true, standing: true},
	pb.Geoplex_Scrub_FullMethodName:         {ofServer: true},

	health.Health_Check_FullMethodName: {foreign: true},
	health.Health_List_FullMethodName:  {foreign: true},
	health.Health_Watch_FullMethodName: {foreign: true, standing: true},
}

// largestRequest is small where it can be, since decoding can multiply a request's size.
func (r rule) largestRequest() int {
	switch {
	case r.bulk:
		return transport.MaxMessage
	case r.standing:
		return 4 << 10
	}
	return 64 << 10
}
