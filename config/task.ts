/** The shipped task options. The default priority follows from `priorityrange`. */
export default { channel: 'default', priority: 'Not_Set' };
